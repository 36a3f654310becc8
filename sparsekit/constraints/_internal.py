"""What the other packages may use of `constraints`, besides its public names."""

from ._binding import Binding
from ._kinds import Constraint, Targets
from ._normals import NormalCones
from ._rows import RowShare, cone_rows
from ._terms import Constraints

__all__ = ["Binding", "Constraint", "Constraints", "NormalCones", "RowShare", "Targets", "cone_rows"]
