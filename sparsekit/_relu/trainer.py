"""One data set, checked once, on which convex networks are fitted with any gates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._core import checks
from .._core.types import Floats
from .._design import suggesting_imputation
from .._inputs import Data, FitInputs, Options, Settings, Specification, parse
from .._paths import Fit, Path, start_fit, with_chosen_family, without_criteria
from ..families import Family
from ..families._internal import as_family, by_response, rebuild_family
from ..matrix._internal import ConvexReLU
from .cones import Cones
from .descent import NetworkLearner
from .inputs import Inputs
from .neurons import NetworkLoss, WhitenedInputs
from .result import ConvexReLUFit


@dataclass(frozen=True, kw_only=True)
class NetworkOptions:
    """Each field is the argument of `convex_relu` of that name."""

    bias: bool
    standardize: bool
    gated: bool
    seed: int | None

    def checked(self) -> "NetworkOptions":
        """Return the options in plain types, or raise an error that names the first bad one."""
        return NetworkOptions(
            bias=checks.flag("bias", self.bias),
            gated=checks.flag("gated", self.gated),
            standardize=checks.flag("standardize", self.standardize),
            seed=None if self.seed is None else checks.integer("seed", self.seed),
        )


class NetworkTrainer:
    """Fits convex networks to one data set. Everything that it is given has been checked.

    Attributes
    ----------
    data
        The caller's rows. Each fit replaces the matrix, and gets the weights as they were given.
    specification, settings, network
        The caller's choices. Each fit adds its own groups and cones, and is given its own settings.
    shares : ndarray of shape (n,)
        The weights, rescaled to sum to 1.
    scaling, inputs
        How X becomes the inputs of the hidden layer, and those inputs, of shape (n, d).
    rng
        The source of every random gate and start.
    """

    def __init__(self, data: Data, specification: Specification, settings: Settings, network: NetworkOptions) -> None:
        self.data = data
        self.specification = specification
        self.settings = settings
        self.network = network
        self.rng = np.random.default_rng(network.seed)
        self.shares, _ = data.shares()
        with suggesting_imputation():
            self.scaling = Inputs.measure(data.matrix, self.shares, network.bias, network.standardize)
        self.inputs = self.scaling.transform(data.matrix)
        self.inputs[self.shares == 0] = 0  # so that these rows do not narrow the cones either

    def with_data(self, data: Data) -> "NetworkTrainer":
        """Return a trainer with the same choices for other rows. Its random numbers start afresh."""
        return NetworkTrainer(data, self.specification, self.settings, self.network)

    def design(self, gates: Floats) -> ConvexReLU:
        """Return the matrix of the convex problem with these gates."""
        return ConvexReLU(self.inputs, gates, gated=self.network.gated)

    def start(self, gates: Floats, settings: Settings) -> Fit:
        """Pose the convex problem with these gates, and fit its null model."""
        design = self.design(gates)
        data = replace(self.data, matrix=design)
        d = len(gates)
        cones = None if self.network.gated else Cones(design, gates)
        specification = replace(self.specification, groups=d, penalty=np.ones(design.shape[1] // d), constraints=cones)
        objective = specification.for_rows(data)
        settings.check_warm_start(data.coef_shape)
        return start_fit(with_chosen_family(FitInputs(data, objective, settings)))

    def fit(self, gates: Floats, settings: Settings) -> ConvexReLUFit:
        """Return the whole path with these gates."""
        return self.result(self.start(gates, settings).run(), gates)

    def result(self, path: Path, gates: Floats) -> ConvexReLUFit:
        """Return a path that was fitted with these gates as a path of networks."""
        return ConvexReLUFit(without_criteria(path), gates, self.network.gated, self.scaling)

    @cached_property
    def learner(self) -> NetworkLearner:
        """The learner of ordinary networks on the same rows."""
        response = self.data.response
        response.check_support(self.shares)
        offset = self.data.offset_or_zeros()
        has_intercept = self.specification.intercept and not response.traits.is_shift_invariant
        intercept = response.first_intercept(self.shares, offset) if has_intercept else np.zeros(response.K)
        whitened = WhitenedInputs(self.inputs, self.shares)
        loss = NetworkLoss(whitened, response.loss(self.shares), by_response(offset), has_intercept)
        return NetworkLearner(loss, intercept, self.rng)


def prepare(X: Any, y: Any, family: str | Family, network: NetworkOptions, options: Options) -> NetworkTrainer:
    """Check the data and all the options, so that a bad one is refused before any gate is sought."""
    network = network.checked()
    settings = options.settings.checked()
    # A warm start has the columns of the gates and not those of X, so each fit checks its shape.
    parsed = parse(X, y, _by_neuron(family), replace(options, settings=replace(settings, warm_start=None)))
    response = parsed.data.response
    if response.family.grouped and response.K > 1 and not network.gated:
        raise ValueError("family must have grouped=False: a group that spans several responses is not one neuron")
    specification = replace(options.specification, l1_ratio=parsed.objective.l1_ratio)
    return NetworkTrainer(parsed.data, specification, settings, network)


def _by_neuron(family: str | Family) -> Family:
    """Return the family. One that is given by name keeps each response's groups apart, so that each is one neuron."""
    result = as_family(family)
    if isinstance(family, str) and "grouped" in result.get_params():
        return rebuild_family(family, {"grouped": False})
    return result
