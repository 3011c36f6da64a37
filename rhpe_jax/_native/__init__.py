"""Runs a traced program on CPU without compiling it, on a small vector machine that was compiled at installation."""
