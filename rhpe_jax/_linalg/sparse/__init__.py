"""The sparse back end. `backend` is its model, and the rest is planned once, in NumPy, while tracing."""
