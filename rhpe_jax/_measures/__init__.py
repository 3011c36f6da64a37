"""The problem's own units, and the KKT residuals in them."""
