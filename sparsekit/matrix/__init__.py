"""How X is stored and multiplied."""

from ._base import Matrix
from ._categorical.features import Interactions, OneHot
from ._conformance import check_matrix
from ._dense.array import Dense
from ._genotypes.ancestry import PhasedAncestry
from ._genotypes.dosages import Dosages
from ._genotypes.genotypes import Genotypes
from ._kronecker import KroneckerEye
from ._relu import ConvexReLU
from ._sparse.array import Sparse
from ._stack import hstack
from ._views import ColumnSubset, Standardized

__all__ = [
    "ColumnSubset",
    "ConvexReLU",
    "Dense",
    "Dosages",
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
