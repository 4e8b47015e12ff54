"""The built-in fitter as a function from alpha to the log posterior."""

from __future__ import annotations

from collections.abc import Callable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from boss_asktell import QuadratureRule
from boss_asktell._base.checks import as_floats, one_of, validator, whole_number
from boss_asktell._base.doubts import issue
from boss_asktell._base.pickling import Saved
from boss_asktell._base.types import Array

from ._averaging import at_nodes
from .lgm import LGM, AveragedFit, Fit
from .lgm._model import APPROXIMATIONS, DESIGNS


@attrs.frozen(eq=False, slots=False)
class LaplaceBackend(Saved):
    """alpha -> log p(y | alpha) + log_prior(alpha), where `model(alpha)` builds an `LGM`.

    Without `log_prior`, alpha is flat and the sampler's evidence lacks 1 / (the box's volume).
    A `log_prior` may return one number, or one a parameter to be summed. `k`, `design` and
    `approximation` go to `LGM.fit`.
    """

    model: Callable[[Array], LGM]
    log_prior: Callable[[Array], ArrayLike] | None = None
    k: int = attrs.field(default=4, kw_only=True, validator=validator(whole_number))
    design: str = attrs.field(default="auto", kw_only=True, validator=validator(one_of, DESIGNS))
    approximation: str = attrs.field(
        default="auto", kw_only=True, validator=validator(one_of, APPROXIMATIONS)
    )

    def __attrs_post_init__(self) -> None:
        if not callable(self.model):
            raise TypeError("model must be a function from alpha to an LGM, not the LGM itself.")
        if not (self.log_prior is None or callable(self.log_prior)):
            raise TypeError("log_prior must be a function of alpha, or None for a flat prior.")

    def _model_at(self, alpha: ArrayLike) -> LGM:
        model = self.model(np.atleast_1d(as_floats(alpha, "alpha")))
        if not isinstance(model, LGM):
            raise TypeError(
                f"model must return an LGM, not yet fitted; got {type(model).__name__}."
            )
        return model

    def fit(self, alpha: ArrayLike) -> Fit:
        """The conditional fit at one alpha."""
        return self._model_at(alpha).fit(
            self.k, design=self.design, approximation=self.approximation
        )

    def __call__(self, alpha: ArrayLike) -> float:
        point = np.atleast_1d(as_floats(alpha, "alpha"))
        log_prior = (
            0.0
            if self.log_prior is None
            else float(as_floats(self.log_prior(point), "log_prior's result").sum())
        )
        return (
            log_prior
            if log_prior == -np.inf
            else log_prior + self.fit(point).log_marginal_likelihood
        )

    def average(self, rule: QuadratureRule, *, n_jobs: int | None = None) -> AveragedFit:
        """Fit at each of the rule's nodes, and integrate alpha out."""
        fits = at_nodes(
            rule,
            lambda alpha: self._model_at(alpha)._fit(self.k, self.design, self.approximation),
            n_jobs,
        )
        if len({tuple(fit.model.terms) for fit in fits}) > 1:
            raise ValueError("model must give its terms the same names at every alpha.")
        averaged = AveragedFit(rule, tuple(fits))
        issue(*averaged._doubts)
        return averaged
