"""The flat problem, and the array, pytree and control-flow helpers that every layer shares."""
