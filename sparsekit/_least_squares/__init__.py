"""Least squares over an orthant, a box or a simplex."""
