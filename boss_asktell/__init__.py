"""Bayesian inference from a few dozen evaluations of an expensive log posterior."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._base.checks import BossWarning
    from ._base.marginal import Marginal
    from ._base.reading import read_table
    from ._history.checkpoint import CheckpointError
    from ._posterior.posterior import Posterior
    from ._posterior.quadrature import QuadratureRule
    from ._posterior.verification import Verification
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
    "Verification",
    "read_table",
    "run",
]

# Each is imported on first use: SciPy takes most of a second, and `boss-asktell tell` needs little.
_HOMES = {
    "BossSampler": "_sampler",
    "BossWarning": "_base.checks",
    "CheckpointError": "_history.checkpoint",
    "Diagnostics": "_search.diagnostics",
    "EvaluationError": "_running.loop",
    "Marginal": "_base.marginal",
    "Posterior": "_posterior.posterior",
    "QuadratureRule": "_posterior.quadrature",
    "Verification": "_posterior.verification",
    "read_table": "_base.reading",
    "run": "_running.loop",
    "paper": "paper",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = importlib.import_module(f"{__name__}.{_HOMES[name]}")
    return globals().setdefault(name, getattr(home, name, home))


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
