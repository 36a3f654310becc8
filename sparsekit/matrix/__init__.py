"""How X is stored and multiplied."""

from ._base import Matrix
from ._dense import Dense
from ._sparse import Sparse

__all__ = [
    "Dense",
    "Matrix",
    "Sparse",
]
