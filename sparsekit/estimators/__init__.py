"""scikit-learn estimators. They need the ``sklearn`` extra."""

from .._core.errors import import_extra as _import_extra

_import_extra("sklearn", "sklearn")

from ._convex import ConvexRegressor  # noqa: E402
from ._cox import GroupCox  # noqa: E402
from ._logistic import GroupLogisticRegression, GroupLogisticRegressionCV  # noqa: E402
from ._regression import GroupElasticNet, GroupElasticNetCV  # noqa: E402
from ._relu import ConvexReLUClassifier, ConvexReLURegressor  # noqa: E402

__all__ = [
    "ConvexReLUClassifier",
    "ConvexReLURegressor",
    "ConvexRegressor",
    "GroupCox",
    "GroupElasticNet",
    "GroupElasticNetCV",
    "GroupLogisticRegression",
    "GroupLogisticRegressionCV",
]
