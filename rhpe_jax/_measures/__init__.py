"""The problem's own scales, and the KKT residuals in them."""
