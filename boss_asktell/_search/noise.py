"""What declared noise costs. Only more evaluations average it out, so its price can be foretold."""

from __future__ import annotations

import math

import attrs
import numpy as np

from .._base.doubts import Doubt
from .._history.state import MAX_EVALUATIONS

# Both were fitted to the benchmark's noisy runs. A fixed quadratic would have a rate of 0.5, but a
# GP admits more detail as it learns.
_RATE = 0.4
_ERROR_AT_100 = 0.108  # for an SD of 1, times the fourth root of the number of a quadratic's terms
_MEASURED_FROM = 5  # evaluations in the bulk for each term. Before that the error falls faster.


def noisiness(noise_sd: float, tolerance: float) -> float:
    """From 0, where the error is the GP's own, to 1, where it is the noise's."""
    return float(np.interp(noise_sd / tolerance, [0.5, 2], [0, 1]))


def _rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):,.12g}"


@attrs.frozen
class Forecast:
    """The estimated error after n evaluations is error_at_one n^-_RATE."""

    noise_sd: float
    tolerance: float
    error_at_one: float

    @classmethod
    def before(cls, noise_sd: float, tolerance: float, dimension: int) -> Forecast:
        error = _ERROR_AT_100 * math.comb(dimension + 2, 2) ** 0.25
        return cls(noise_sd, tolerance, error * (100 * noise_sd**2) ** _RATE)

    def measured(self, error: float, n: int, n_in_bulk: int, dimension: int) -> Forecast:
        """From a run's own estimate, once that has settled."""
        if n_in_bulk < _MEASURED_FROM * math.comb(dimension + 2, 2) or error >= 1:
            return self
        return attrs.evolve(self, error_at_one=error * n**_RATE)

    @property
    def n_needed(self) -> float:
        return float((self.error_at_one / self.tolerance) ** (1 / _RATE))

    def advice(self, budget: int) -> str:
        allowed = self.error_at_one * budget**-_RATE
        quieter = self.noise_sd * math.sqrt(budget / self.n_needed)
        text = (
            f"With noise_sd = {self.noise_sd:.2g}, a tolerance of {self.tolerance:g} would take "
            f"about {_rounded(self.n_needed)} evaluations"
        ) + f", and a sampler holds {MAX_EVALUATIONS:,}" * (self.n_needed > MAX_EVALUATIONS)
        if self.n_needed <= budget:
            return f"{text}."
        reached = f"a tolerance of about {allowed:.2g}" if allowed < 1 else "no useful tolerance"
        return (
            f"{text}. {budget:,} allow {reached}, or this one if the noise's SD is cut to about "
            f"{quieter:.2g}."
        )

    def doubts(self, budget: int) -> list[Doubt]:
        out_of_reach = 1.5  # times the budget, as the forecast is rough
        if not noisiness(self.noise_sd, self.tolerance) or self.n_needed <= out_of_reach * budget:
            return []
        return [Doubt("noise", "The noise puts the tolerance out of reach.", self.advice(budget))]
