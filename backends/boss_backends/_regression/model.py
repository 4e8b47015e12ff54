"""A regression from a formula."""

from __future__ import annotations

import contextlib
import inspect
import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from boss_asktell import BossSampler, CheckpointError, run
from boss_asktell._base.derived import nearest
from boss_asktell._base.doubts import Doubt, issue, listening
from boss_asktell._base.types import Seed

from ._fitting.specification import Specification
from ._language.names import unused
from ._results.result import RegressionFit, averaged
from ._scan.guide import ScanGuide
from ._scan.linearised import LinearisedGuide

_BUDGET, _MOST = 200, 600  # a parameter, which a rugged posterior needs; and in all
RUN_OPTIONS = list(inspect.signature(run).parameters)[2:]
_RESTATED = (
    "budget",
    "evaluations",
    "flat",
    "dropped guide",
)  # doubts of `run` that the result has in its own words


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
        "zero_inflated_poisson", "gamma", "beta", "ordinal", "cox", "weibull" or "lognormal"; or a
        `Likelihood` of your own. By default it is Gaussian, unless the response is yes or no, has
        trials, is ordered text, or is `Surv(...)`.
    alpha
        The formula's own parameters. Each has bounds, as numbers, dates or durations, between
        which it is uniform; or a prior from scipy.stats.
    priors
        Replacements for the defaults, by the names that printing the model shows.
    env
        Functions and other objects of yours that the formula names.
    plausible, integer, periodic, log_scale, ordered, gap
        As for `BossSampler`. An order changes only the prior of alpha, which is normalised on it.
        The gap between dates may be a duration.
    link
        For a probability: "logit", the default, "probit" or "cloglog".
    nonlinear
        Whether the right side is plain arithmetic, as in R's nls. It then gets no coefficients,
        and all its parameters are in `alpha`.
    varies
        Terms for some of alpha, or for the family's dispersion, as in
        {"log(ka)": "weight + (1 | subject)", "log(sigma)": "site"}. Alpha is the value where they
        are 0. Terms such as (1 | p | subject) with the same p are correlated. Those of a
        dispersion may hold `fitted`, the mean response.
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
        for name in set(options) - set(RUN_OPTIONS):
            raise TypeError(f"fit takes no option {name!r}. {nearest(name, RUN_OPTIONS)}")
        sampler = self._sampler(seed=seed, tolerance=tolerance, thoroughness=thoroughness)
        result = self._explored(sampler, budget, options)
        issue(*result._doubts)
        return result

    def _sampler(self, **settings: Any) -> BossSampler | None:
        if not self.names:
            return None
        if isinstance(self._guide, LinearisedGuide):
            with contextlib.suppress(ValueError):  # the sampler meets it too, and drops the guide
                settings["initial_points"] = self._guide.long_tails()
        return BossSampler(guide=self._guide, **settings, **self._plan.sampler_options)

    def _explored(
        self, sampler: BossSampler | None, budget: int | None, options: dict[str, Any]
    ) -> RegressionFit:
        """The result, before its joint sample is drawn and checked. It may be run on again."""
        if sampler is None:
            fits = (self._fit_at(np.empty(0)),)
            return RegressionFit(self, None, np.empty((1, 0)), np.ones(1), fits)
        heard: list[Doubt] = []

        def hear(doubt: Doubt) -> None:
            """At once, as it may be a reason to stop a long run."""
            if doubt.kind not in _RESTATED:
                heard.append(doubt)
                issue(self._plan.voice(doubt))

        budget = min(_BUDGET * len(self.names), _MOST) if budget is None else budget
        self._refuse_foreign(options.get("checkpoint"), sampler)
        with listening(hear):
            run(sampler, self._evaluate, budget, **options)
        result = averaged(self, sampler, options.get("n_jobs"))
        result._heard.extend(heard)
        return result

    def _refuse_foreign(self, path: str | os.PathLike[str] | None, sampler: BossSampler) -> None:
        """A file cannot say which model filled it, so its best value is computed again."""
        if path is None or not Path(path).exists():
            return
        saved = BossSampler.load(path, guide=self._guide)
        history = saved.history
        points = np.transpose([history[name] for name in saved.names])
        values = history[unused("logpost", saved.names)]
        if saved.bounds != sampler.bounds or not np.isfinite(values).any():
            return  # run refuses another box
        best = np.nanargmax(values)
        with listening(lambda _: None):  # it has them already
            again = self._evaluate(points[best])
        same_value = 0.01  # of a log posterior, on another machine or in another release
        if not abs(again - values[best]) < same_value:
            raise CheckpointError(
                f"{path} is for another model, other data or other priors. Use a new file."
            )

    @cached_property
    def _guide(self) -> ScanGuide | LinearisedGuide | None:
        return ScanGuide.of(self) or LinearisedGuide.of(self)
