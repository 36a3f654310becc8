"""How X is stored and multiplied."""

from ._base import Matrix
from ._dense import Dense
from ._relu import ConvexReLU
from ._sparse import Sparse

__all__ = [
    "ConvexReLU",
    "Dense",
    "Matrix",
    "Sparse",
]
