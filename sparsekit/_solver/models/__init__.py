"""Quadratic models of the loss."""
