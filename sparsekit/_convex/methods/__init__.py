"""The methods that solve a convex regression, and the choice among them."""
