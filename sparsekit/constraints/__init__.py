"""Polyhedra that a group's coefficients must lie in. Each must contain zero."""

from ._kinds import Box, Linear, Monotone, NonNegative

__all__ = ["Box", "Linear", "Monotone", "NonNegative"]
