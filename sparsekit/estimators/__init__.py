"""scikit-learn estimators. They need the ``sklearn`` extra."""

from .._errors import import_extra as _import_extra

_import_extra("sklearn", "sklearn")

from ._convex import ConvexRegressor  # noqa: E402

__all__ = [
    "ConvexRegressor",
]
