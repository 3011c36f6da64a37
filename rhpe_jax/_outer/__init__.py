"""Algorithm 1: the loop of A-steps and B-steps, its two step rules and their certificates."""
