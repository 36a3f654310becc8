"""How X is stored and multiplied."""

from ._ancestry import PhasedAncestry
from ._base import Matrix
from ._conformance import check_matrix
from ._dense import Dense
from ._features import Interactions, OneHot
from ._genotypes import Genotypes
from ._kronecker import KroneckerEye
from ._sparse import Sparse
from ._stack import hstack
from ._views import ColumnSubset, Standardized

__all__ = [
    "ColumnSubset",
    "Dense",
    "Genotypes",
    "Interactions",
    "KroneckerEye",
    "Matrix",
    "OneHot",
    "PhasedAncestry",
    "Sparse",
    "Standardized",
    "check_matrix",
    "hstack",
]
