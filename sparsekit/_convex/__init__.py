"""Convex regression: one problem, one pair scan, one set of projections, one certificate, and the methods."""
