"""How a solve behaves under `grad` and `vmap`."""
