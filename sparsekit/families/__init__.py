"""Losses of the response and the linear predictor."""

from ._base import Family
from ._categorical import Binomial, Multinomial, Probit
from ._cox import Cox
from ._numeric import Gaussian, MultiGaussian, Poisson
from ._surv import Surv

__all__ = ["Binomial", "Cox", "Family", "Gaussian", "MultiGaussian", "Multinomial", "Poisson", "Probit", "Surv"]
