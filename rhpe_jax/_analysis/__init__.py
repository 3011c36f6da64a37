"""All that reads or rewrites a jaxpr. It runs while tracing, on one shared walker."""
