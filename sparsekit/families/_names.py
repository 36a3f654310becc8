"""The names by which built-in families are asked for."""

from typing import Any

from .._core import checks
from ._amounts import Gamma, Tweedie
from ._base import Family
from ._categorical import Binomial, Multinomial, Probit
from ._cox import Cox
from ._numeric import Gaussian, Huber, MultiGaussian, NegativeBinomial, Poisson

BY_NAME: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "binomial": Binomial,
    "probit": Probit,
    "poisson": Poisson,
    "cox": Cox,
    "multigaussian": MultiGaussian,
    "multinomial": Multinomial,
    "gamma": Gamma,
    "tweedie": Tweedie,
    "negative-binomial": NegativeBinomial,
    "huber": Huber,
}


def as_family(family: Any) -> Family:
    if isinstance(family, type) and issubclass(family, Family):
        raise TypeError(f"family must be an instance: write {family.__name__}()")
    return family if isinstance(family, Family) else BY_NAME[checks.choice("family", family, BY_NAME)]()
