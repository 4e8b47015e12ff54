"""Latent Gaussian models, fitted by the Laplace approximation and adaptive quadrature."""

from ._cox import Cox
from ._estimate import Estimate
from ._fit import AveragedFit, Fit
from ._likelihoods import Binomial, Gaussian, Likelihood, NegativeBinomial, Poisson
from ._linked_terms import AR1, Custom
from ._matern import Matern, Mesh
from ._model import LGM
from ._point_process import PointProcess
from ._priors import CorrelationPrior, InverseGamma, PCPrior, RangePrior
from ._splines import IWP, Seasonal
from ._terms import IID, Fixed, Intercept

__all__ = [
    "AR1",
    "IID",
    "IWP",
    "LGM",
    "AveragedFit",
    "Binomial",
    "CorrelationPrior",
    "Cox",
    "Custom",
    "Estimate",
    "Fit",
    "Fixed",
    "Gaussian",
    "Intercept",
    "InverseGamma",
    "Likelihood",
    "Matern",
    "Mesh",
    "NegativeBinomial",
    "PCPrior",
    "PointProcess",
    "Poisson",
    "RangePrior",
    "Seasonal",
]

# Pickles then name these classes by their public path, which no refactoring moves.
for _name in __all__:
    globals()[_name].__module__ = __name__
