"""A regression from a formula."""

from __future__ import annotations

import inspect
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from boss_asktell import BossSampler, BossWarning, CheckpointError, run
from boss_asktell._base.types import Seed

from .alpha import sampler_options
from .data import nearest
from .result import RegressionFit, averaged
from .specification import Specification

_BUDGET, _MOST = 200, 600  # a parameter, which a rugged posterior needs; and in all
_LUMPY = 0.6  # the share of a variance between a few nodes at which their mixture shows gaps
# The warnings of `run` that the result gives in its own words. Any other must get through.
_LISTED = r"The (time_)?budget ran out|\d+ of \d+ evaluations|Every finite value is the same"
_SAME_VALUE = 0.01  # of a log posterior, on another machine or in another release


class Regression(Specification):
    """A model from a formula and a data frame. A formula is code: run only those that you trust.

    Parameters
    ----------
    formula
        As in R's lme4 and mgcv, such as "y ~ x + hinge(x, tau) + s(age) + (1 | site)".
    data
        A DataFrame, or columns by name. Rows with missing values are dropped, with a warning.
    family
        "gaussian", "student_t", "binomial", "poisson", "negative_binomial",
        "zero_inflated_poisson", "gamma" or "cox". By default it is Gaussian, unless the response
        is yes or no, has trials, or is `Surv(...)`.
    alpha
        The formula's own parameters. Each has bounds, as numbers or dates, between which it is
        uniform; or a prior from scipy.stats.
    priors
        Replacements for the defaults, by the names that printing the model shows.
    env
        Functions and other objects of yours that the formula names.
    plausible, integer, periodic, log_scale
        As for `BossSampler`.
    """

    def fit(
        self,
        *,
        seed: Seed = None,
        budget: int | None = None,
        tolerance: float = 0.05,
        thoroughness: float = 1.0,
        **options: Any,
    ) -> RegressionFit:
        """Find the posterior of alpha, and average the fits over it. With no alpha it is one fit.

        `budget` is by default 200 evaluations a parameter, up to 600. The other `options` are
        `run`'s, such as `n_jobs` and `checkpoint`. Every doubt is issued, and kept in `warnings`.
        """
        known = list(inspect.signature(run).parameters)[2:]
        for name in set(options) - set(known):
            raise TypeError(f"fit takes no option {name!r}. {nearest(name, known)}")
        if not self.names:
            result = RegressionFit(
                self, None, np.empty((1, 0)), np.ones(1), (self._fit_at(np.empty(0)),)
            )
        else:
            declared = sampler_options(self._plan.parameters, self._kinds)
            sampler = BossSampler(
                seed=seed, tolerance=tolerance, thoroughness=thoroughness, **declared
            )
            budget = min(_BUDGET * len(self.names), _MOST) if budget is None else budget
            self._refuse_foreign(options.get("checkpoint"), sampler)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", _LISTED, BossWarning)
                run(sampler, self._evaluate, budget, **options)
            result = self._average(sampler, bool(declared["integer"]), options.get("n_jobs"))
        for message in result.warnings[len(self._notes) :]:
            warnings.warn(message, BossWarning, stacklevel=2)
        return result

    def _refuse_foreign(self, path: str | os.PathLike[str] | None, sampler: BossSampler) -> None:
        """A file cannot say which model filled it, so its best value is computed again."""
        if path is None or not Path(path).exists():
            return
        saved = BossSampler.load(path)
        history = saved.history
        if saved.bounds != sampler.bounds or not np.isfinite(history["logpost"]).any():
            return  # run refuses another box
        best = np.nanargmax(history["logpost"])
        with warnings.catch_warnings(action="ignore", category=BossWarning):  # it has them already
            again = self._evaluate(np.array([history[name][best] for name in self.names]))
        if not abs(again - history["logpost"][best]) < _SAME_VALUE:
            raise CheckpointError(
                f"{path} is for another model, other data or other priors. Use a new file."
            )

    def _average(self, sampler: BossSampler, whole: bool, n_jobs: int | None) -> RegressionFit:
        """A few nodes, unless alpha so nearly fixes an estimate that its tails need many."""
        if not whole:
            few = averaged(self, sampler, n_jobs, fine=False)
            if few._share_between_nodes() < _LUMPY:
                return few
        return averaged(self, sampler, n_jobs, fine=True)
