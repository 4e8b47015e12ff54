"""The posterior of observations yet to be made."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from boss_asktell._base.checks import probabilities
from boss_asktell._base.threads import single_threaded
from boss_asktell._base.types import Array, Indices
from boss_asktell._base.weights import GOLDEN_RATIO

from .._likelihoods.rowwise import Rowwise
from .categories import mean_response
from .estimate import Estimate, Readout


@attrs.frozen(eq=False, slots=False, repr=False)
class NewObservations(Estimate):
    """An `Estimate` of observations, their own noise included. Counts have whole quantiles."""

    _likelihood: Rowwise = attrs.field(kw_only=True)  # of the new rows, whose y is not read

    def _at(self, rows: Indices) -> NewObservations:
        readouts = tuple(readout.at(rows) for readout in self._readouts)
        exposure = None if self._exposure is None else self._exposure[rows]
        return NewObservations(readouts, None, exposure, likelihood=self._likelihood._at(rows))

    @cached_property
    @single_threaded
    def _law(self) -> Any:
        """Of y at (points, m) predictors of equal weight, each with its own hyperparameters."""
        points = 512  # of the predictor. Where it swamps the noise, a 95% interval errs by 0.02 SD.
        strata = (np.arange(points) + 0.5) / points
        means, sds, chosen, each = self._stratified(strata)
        z = special.ndtri(strata[np.argsort(np.arange(points) * GOLDEN_RATIO % 1)])
        eta = means[chosen] + z[:, None] * sds[chosen]
        return self._likelihood._distribution(eta, **each)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        mean, sd = mean_response(self._readouts, self._exposure)._moments
        noise = np.nan_to_num(self._law.var(), nan=np.inf, posinf=np.inf).mean(axis=0)
        return mean, np.sqrt(sd**2 + noise)

    def _quantile(self, level: float) -> Array:
        law, (mean, sd) = self._law, self._moments
        whole, reach = hasattr(law, "logpmf"), np.where(np.isfinite(sd), sd, self._mixture.sd)
        low, high = mean - reach, mean + reach
        for _ in range(200):  # widen the bracket until it holds the level
            below, above = law.cdf(low).mean(axis=0) >= level, law.cdf(high).mean(axis=0) < level
            if not (below | above).any():
                break
            low, high = low - below * (high - low + whole), high + above * (high - low + whole)
        low, high = (np.floor(low), np.ceil(high)) if whole else (low, high)
        for _ in range(int(np.log2((high - low).max() + 1)) + 1 if whole else 20):
            middle = (low + high) // 2 if whole else (low + high) / 2
            reached = law.cdf(middle).mean(axis=0) >= level
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high

    def quantile(self, q: ArrayLike) -> Array:
        """(m,) for one level, or (len(q), m)."""
        levels = probabilities(q, "q").clip(1e-12, 1 - 1e-12)
        return np.reshape([self._quantile(level) for level in levels.ravel()], (*levels.shape, -1))

    def exceedance(self, threshold: ArrayLike) -> Array:
        """(m,): the probability that each observation, taken alone, is above the threshold."""
        return np.asarray(1 - self._law.cdf(self._threshold(threshold)).mean(axis=0))

    def _observe(
        self, eta: Array, readout: Readout, theta: Array, rng: np.random.Generator
    ) -> Array:
        law = self._likelihood._distribution(eta, **readout.likelihood_values(theta))
        return np.reshape(law.rvs(random_state=rng), eta.shape).astype(float)
