"""What the other packages may use of `penalties`, besides its public names."""

from ._base import Penalty, Terms
from ._compiled import polyhedral_cost
from ._faces import Face, Faces
from ._group_lasso import GroupLassoTerms
from ._names import BY_NAME, as_penalty, for_columns, lay_out, name_of, traits_of, weights_after_first_stage
from ._slopes import column_slopes, group_slopes

__all__ = [
    "BY_NAME",
    "Face",
    "Faces",
    "GroupLassoTerms",
    "Penalty",
    "Terms",
    "as_penalty",
    "column_slopes",
    "for_columns",
    "group_slopes",
    "lay_out",
    "name_of",
    "polyhedral_cost",
    "traits_of",
    "weights_after_first_stage",
]
