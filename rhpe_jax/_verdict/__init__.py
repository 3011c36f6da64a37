"""When a solve ends and what it may claim: the stopping test, the proofs and convexity."""
