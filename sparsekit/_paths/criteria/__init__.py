"""Degrees of freedom, AIC and BIC, which are worked out only when they are asked for."""
