"""Rewrites a problem with kinks as a smooth one with more variables.

A convex kink k(u) becomes a variable t, with rows that say t >= k(u). Since t = k(u) is one of its choices, the result
is a relaxation. So its answer is the user's whenever their own functions agree with it there.
"""
