"""A check of the surrogate by importance sampling, with exact values at its own draws."""

from __future__ import annotations

import attrs
import numpy as np

from .._base.doubts import Doubt, texts
from .._base.pickling import Saved
from .._base.tables import Report, table
from .._base.types import Array
from .._base.weights import log_sum

LEAST_DRAWS = 5


@attrs.frozen(kw_only=True, repr=False, slots=False)
class Verification(Saved):
    """From `Posterior.verify`. With w = exp(logpost) / pdf at each draw, and W their mean:

    `log_evidence` is log W, and `distance`, the total variation, is the mean of |w / W - 1| / 2.
    The errors are standard errors, by the jackknife. Draws fall only where the surrogate has
    mass, so this cannot see a mode that it has missed.
    """

    distance: float
    distance_error: float
    log_evidence: float
    log_evidence_error: float
    n: int
    effective_size: float
    surrogate_log_evidence: float
    tolerance: float

    @property
    def _doubts(self) -> list[Doubt]:
        shift = self.log_evidence - self.surrogate_log_evidence
        found = []
        if self.distance - self.distance_error > self.tolerance:
            finding = (
                f"The exact values put the posterior at a distance of {self.distance:.2g} from the "
                f"truth, above the tolerance of {self.tolerance:g}."
            )
            mend = "Tell the sampler these values, and go on. If they are noisy, that counts too."
            found.append(Doubt("verified", finding, mend))
        if abs(shift) - self.log_evidence_error > 2 * self.tolerance:
            finding = f"The exact values move the log evidence by {shift:+.2g}."
            mend = "Check that they have the same constants as those that were told."
            found.append(Doubt("verified", finding, mend))
        if self.effective_size < self.n / 3:
            finding = "A few draws carry most of the weight, so the errors are too small."
            found.append(Doubt("verified", finding))
        return found

    @property
    def warnings(self) -> tuple[str, ...]:
        """Empty if the exact values bear the posterior out."""
        return texts(self._doubts)

    def __repr__(self) -> str:
        rows = [
            [
                "distance",
                f"{self.distance:.3f} ± {self.distance_error:.3f}",
                f"tolerance {self.tolerance:g}",
            ],
            [
                "log evidence",
                f"{self.log_evidence:.3f} ± {self.log_evidence_error:.3f}",
                f"surrogate {self.surrogate_log_evidence:.3f}",
            ],
        ]
        lines = [
            f"Check by {self.n} exact values",
            table(rows),
            "It cannot see a mode that the posterior has missed, as no draw falls there.",
        ]
        return Report("\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)]))


def _estimates(log_ratios: Array) -> tuple[float, float]:
    log_mean = float(log_sum(log_ratios) - np.log(len(log_ratios)))
    return float(np.abs(np.expm1(log_ratios - log_mean)).mean() / 2), log_mean


def verified(log_ratios: Array, log_evidence: float, tolerance: float) -> Verification:
    """From logpost - logpdf at each draw, of which at least two are finite."""
    n, (distance, log_mean) = len(log_ratios), _estimates(log_ratios)
    k = min(n, 200)  # groups that are left out in turn
    partial = np.array([_estimates(log_ratios[np.arange(n) % k != i]) for i in range(k)])
    errors = np.sqrt((k - 1) * partial.var(axis=0))
    return Verification(
        distance=distance,
        distance_error=float(errors[0]),
        log_evidence=log_mean,
        log_evidence_error=float(errors[1]),
        n=n,
        effective_size=float(n / np.exp(2 * (log_ratios - log_mean)).mean()),
        surrogate_log_evidence=log_evidence,
        tolerance=tolerance,
    )
