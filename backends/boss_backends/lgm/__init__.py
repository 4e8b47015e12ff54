"""Latent Gaussian models, fitted by the Laplace approximation and adaptive quadrature."""

import sys

from ._inference import integration as _integration
from ._likelihoods.binomial import Binomial
from ._likelihoods.counts import NegativeBinomial, Poisson
from ._likelihoods.cox import Cox
from ._likelihoods.gaussian import Gaussian
from ._likelihoods.point_process import PointProcess
from ._model import LGM
from ._priors import CorrelationPrior, InverseGamma, PCPrior, RangePrior
from ._results import estimate as _estimate
from ._results.estimate import Estimate
from ._results.fit import AveragedFit, Fit
from ._terms.ar1 import AR1
from ._terms.custom import Custom
from ._terms.fixed import Fixed, Intercept
from ._terms.iid import IID
from ._terms.iwp import IWP
from ._terms.matern import Matern
from ._terms.mesh import Mesh
from ._terms.seasonal import Seasonal
from .likelihood import Likelihood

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

# Pickles of format 1 name the classes Nodes and Readout by these paths.
sys.modules[f"{__name__}._integration"] = _integration
sys.modules[f"{__name__}._estimate"] = _estimate
