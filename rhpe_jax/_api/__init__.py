"""What users call: argument checks, tracing, `solve`, `Solution` and the other fronts."""
