"""Latent Gaussian models, fitted by the Laplace approximation and adaptive quadrature."""

from ._likelihoods.beta import Beta
from ._likelihoods.binomial import Binomial
from ._likelihoods.censored import Censored
from ._likelihoods.counts import NegativeBinomial, Poisson
from ._likelihoods.cox import Cox
from ._likelihoods.gamma import Gamma
from ._likelihoods.gaussian import Gaussian
from ._likelihoods.lifetimes import LogNormal, Weibull
from ._likelihoods.measured import MeasuredGaussian
from ._likelihoods.ordinal import Ordinal
from ._likelihoods.point_process import PointProcess
from ._likelihoods.student import StudentT
from ._likelihoods.zero_inflated import ZeroInflatedPoisson
from ._model import LGM
from ._priors import (
    CorrelationPrior,
    DegreesPrior,
    HalfNormal,
    InverseGamma,
    PCPrior,
    ProportionPrior,
    RangePrior,
)
from ._results.categories import OrdinalEstimate
from ._results.curved import CurvedEstimate
from ._results.estimate import Estimate
from ._results.fit import AveragedFit, Fit
from ._results.observations import NewObservations
from ._results.simulated import Contrast, LifetimeCurves, SurvivalCurves
from ._results.untransformed import Untransformed
from ._terms.ar1 import AR1
from ._terms.areal import BYM2, Besag
from ._terms.by import ByLevel, Varying
from ._terms.custom import Custom
from ._terms.cyclic import Cyclic
from ._terms.fixed import Fixed, Intercept
from ._terms.iid import IID
from ._terms.iwp import IWP
from ._terms.matern import Matern
from ._terms.mesh import Mesh
from ._terms.panel import PanelAR1
from ._terms.seasonal import Seasonal
from ._terms.slopes import RandomSlopes
from .likelihood import Likelihood

__all__ = [
    "AR1",
    "BYM2",
    "IID",
    "IWP",
    "LGM",
    "AveragedFit",
    "Besag",
    "Beta",
    "Binomial",
    "ByLevel",
    "Censored",
    "Contrast",
    "CorrelationPrior",
    "Cox",
    "CurvedEstimate",
    "Custom",
    "Cyclic",
    "DegreesPrior",
    "Estimate",
    "Fit",
    "Fixed",
    "Gamma",
    "Gaussian",
    "HalfNormal",
    "Intercept",
    "InverseGamma",
    "LifetimeCurves",
    "Likelihood",
    "LogNormal",
    "Matern",
    "MeasuredGaussian",
    "Mesh",
    "NegativeBinomial",
    "NewObservations",
    "Ordinal",
    "OrdinalEstimate",
    "PCPrior",
    "PanelAR1",
    "PointProcess",
    "Poisson",
    "ProportionPrior",
    "RandomSlopes",
    "RangePrior",
    "Seasonal",
    "StudentT",
    "SurvivalCurves",
    "Untransformed",
    "Varying",
    "Weibull",
    "ZeroInflatedPoisson",
]
