"""What the other packages may use of `matrix`, besides its public names."""

from ._arrays import canonical_csc
from ._categorical.disjoint import WIDE_FACTOR, are_disjoint
from ._categorical.factors import CodedFactors, with_factors
from ._columns import Columns
from ._convert import as_matrix
from ._genotypes import alleles, score_file, text
from ._genotypes.labelled import Labelled
from ._genotypes.plink import VARIANT_FIELDS, Table
from ._genotypes.score_file import first_few
from ._grid import is_dask_array
from ._operator import Operator, describe, describe_like
from ._relu import ConvexReLU, gate_patterns, inputs_and_patterns
from ._rows import Rows, view_pays
from ._scaling import Scaling
from ._views import Recombined

__all__ = [
    "VARIANT_FIELDS",
    "WIDE_FACTOR",
    "CodedFactors",
    "Columns",
    "ConvexReLU",
    "Labelled",
    "Operator",
    "Recombined",
    "Rows",
    "Scaling",
    "Table",
    "alleles",
    "are_disjoint",
    "as_matrix",
    "canonical_csc",
    "describe",
    "describe_like",
    "first_few",
    "gate_patterns",
    "inputs_and_patterns",
    "is_dask_array",
    "score_file",
    "text",
    "view_pays",
    "with_factors",
]
