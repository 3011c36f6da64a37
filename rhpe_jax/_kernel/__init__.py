"""Compiles a small solve, or a tight loop within a large one, into one CPU kernel."""
