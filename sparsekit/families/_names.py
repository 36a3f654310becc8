"""The names by which built-in families are asked for and saved."""

from collections.abc import Mapping
from typing import Any

from .._core import checks
from ._amounts import Gamma, Tweedie
from ._base import Family
from ._categorical import Binomial, Multinomial, Probit
from ._cox import Cox
from ._numeric import Gaussian, Huber, MultiGaussian, NegativeBinomial, Poisson

# A class that is listed here is built in: it can be asked for by name, and saved with its options.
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
_NAME_OF = {kind: name for name, kind in BY_NAME.items()}


def as_family(family: Any) -> Family:
    """Return the family that a caller's ``family`` argument is or names, or raise."""
    if isinstance(family, Family):
        return family
    if isinstance(family, type) and issubclass(family, Family):
        raise TypeError(f"family must be an instance: write {family.__name__}()")
    return BY_NAME[checks.choice("family", family, BY_NAME)]()


def is_built_in(family: Family) -> bool:
    """Return whether a family is one of the package's, so that none of the user's code runs in it."""
    return type(family) in _NAME_OF


def name_and_options(family: Family) -> tuple[str, dict[str, Any]]:
    """Return a built-in family's name and its constructor's arguments, from which `rebuild_family` makes it again."""
    return _NAME_OF[type(family)], family.get_params()


def rebuild_family(name: str, options: Mapping[str, Any]) -> Family:
    """Return the built-in family with this name and these options, or raise ValueError if there is none."""
    try:
        return BY_NAME[name](**options)
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"this sparsekit has no family {name!r} with the options {options}") from None
