"""The methods that solve a convex regression. Each file states its method, and its `solve` feeds a monitor."""
