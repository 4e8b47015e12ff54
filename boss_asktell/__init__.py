"""Bayesian inference from a few dozen evaluations of an expensive log posterior."""

from ._base.checks import BossWarning
from ._base.marginal import Marginal
from ._history.checkpoint import CheckpointError
from ._posterior.posterior import Posterior
from ._posterior.quadrature import QuadratureRule
from ._running.loop import EvaluationError, run
from ._sampler import BossSampler
from ._search.diagnostics import Diagnostics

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
