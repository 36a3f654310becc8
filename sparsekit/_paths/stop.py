"""Why a path ended. The code compares members of `Stop`, and only `describe` turns one into words."""

from enum import Enum, auto

UNBOUNDED = "coefficients that the penalty has stopped shrinking have no finite optimum"


class Stop(Enum):
    """The reasons for which no smaller lambda is reported."""

    ALL_FITTED = auto()
    ALL_REFITTED = auto()  # the path is the relaxed one of another
    SATURATED = auto()  # nearly all of the deviance is explained
    UNBOUNDED_FIT = auto()  # likewise, under a penalty that cannot hold the coefficients back
    SEPARATED = auto()  # likewise, and y has classes
    TOO_MANY_ACTIVE = auto()
    UNCERTIFIED = auto()
    DEVIANCE_LEVEL = auto()
    CURVE_TURNED = auto()  # of a cross-validation
    VALIDATION_TURNED = auto()  # of a polygenic score
    VALIDATION_LEVEL = auto()  # of a network
    OUT_OF_MEMORY = auto()

    def describe(self, saturation: float = 1.0, max_active: int | None = None) -> str:
        """Return the text of ``Path.stop_reason``. ``saturation`` is the share of the deviance that ends the grid."""
        return _WORDS[self].format(percent=100 * saturation, max_active=max_active)


_EXPLAINED = "{percent:g}% of the deviance is explained"
_WORDS = {
    Stop.ALL_FITTED: "all lambdas fitted",
    Stop.ALL_REFITTED: "all lambdas refitted",
    Stop.SATURATED: _EXPLAINED,
    Stop.UNBOUNDED_FIT: f"{_EXPLAINED}: the fit is saturated, so {UNBOUNDED}",
    Stop.SEPARATED: f"{_EXPLAINED}: the classes are separated, so {UNBOUNDED}",
    Stop.TOO_MANY_ACTIVE: "more than max_active={max_active} groups would be active",
    Stop.UNCERTIFIED: "smaller lambdas did not converge",
    Stop.DEVIANCE_LEVEL: "the deviance has levelled off",
    Stop.CURVE_TURNED: "the held-out curve has turned or levelled off",
    Stop.VALIDATION_TURNED: "the validation loss has turned",
    Stop.VALIDATION_LEVEL: "the validation loss no longer falls",
    Stop.OUT_OF_MEMORY: "out of memory",
}
