"""SciPy sparse matrices."""
