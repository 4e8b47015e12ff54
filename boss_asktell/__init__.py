"""Bayesian inference from a few dozen evaluations of an expensive log posterior."""

from ._checkpoint import CheckpointError
from ._common import BossWarning
from ._diagnostics import Diagnostics
from ._marginal import Marginal
from ._posterior.posterior import Posterior
from ._posterior.quadrature import QuadratureRule
from ._running.loop import EvaluationError, run
from ._sampler import BossSampler

__version__ = "0.1.0"

__all__ = [
    "BossSampler",
    "BossWarning",
    "CheckpointError",
    "Diagnostics",
    "EvaluationError",
    "Marginal",
    "Posterior",
    "QuadratureRule",
    "run",
]
