"""Least squares over a box, an orthant or a simplex, and with a pinball penalty."""
