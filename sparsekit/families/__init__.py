"""Losses of the response and the linear predictor."""

from ._amounts import Gamma, Tweedie
from ._base import Family
from ._categorical import Binomial, Multinomial, Probit
from ._cox import Cox
from ._numeric import Gaussian, Huber, MultiGaussian, NegativeBinomial, Poisson
from ._surv import Surv

__all__ = [
    "Binomial",
    "Cox",
    "Family",
    "Gamma",
    "Gaussian",
    "Huber",
    "MultiGaussian",
    "Multinomial",
    "NegativeBinomial",
    "Poisson",
    "Probit",
    "Surv",
    "Tweedie",
]
