"""What the other packages may use of `families`, besides its public names."""

from ._base import by_response
from ._cox import Baseline
from ._loss import Loss
from ._names import BY_NAME, as_family, is_built_in, name_and_options, rebuild_family
from ._response import Response, family_at, is_open, traits_of

__all__ = [
    "BY_NAME",
    "Baseline",
    "Loss",
    "Response",
    "as_family",
    "by_response",
    "family_at",
    "is_built_in",
    "is_open",
    "name_and_options",
    "rebuild_family",
    "traits_of",
]
