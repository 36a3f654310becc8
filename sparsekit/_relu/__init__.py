"""Two-layer ReLU networks, trained as a group lasso over cones."""

from .choice import DecayChooser
from .curve import DecayGrid
from .holdout import DenseRows
from .recipe import DEFAULT_GATES, DEFAULT_ROUNDS, GateRecipe
from .result import ConvexReLUFit, Network, read_convex_relu_fit, with_columns
from .train import convex_relu
from .trainer import NetworkOptions, NetworkTrainer, prepare

__all__ = [
    "DEFAULT_GATES",
    "DEFAULT_ROUNDS",
    "ConvexReLUFit",
    "DecayChooser",
    "DecayGrid",
    "DenseRows",
    "GateRecipe",
    "Network",
    "NetworkOptions",
    "NetworkTrainer",
    "convex_relu",
    "prepare",
    "read_convex_relu_fit",
    "with_columns",
]
