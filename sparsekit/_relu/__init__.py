"""Two-layer ReLU networks, trained as a group lasso over cones."""

from ._result import ConvexReLUFit
from ._train import convex_relu

__all__ = ["ConvexReLUFit", "convex_relu"]
