"""The interpreter, which runs a solve on CPU. It is written in C."""
