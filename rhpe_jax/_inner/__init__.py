"""The B-step's model solve: the subproblem, semismooth Newton and its line search."""
