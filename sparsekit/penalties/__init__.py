"""What a group of coefficients costs."""
