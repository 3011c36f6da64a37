"""How a solve behaves under `grad`, `vmap` and the CPU compiler."""
