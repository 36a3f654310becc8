"""Factors and their interactions, kept as codes."""
