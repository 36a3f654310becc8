"""Two-layer ReLU networks, trained as a group lasso over cones."""

from .result import ConvexReLUFit
from .train import convex_relu

__all__ = ["ConvexReLUFit", "convex_relu"]
