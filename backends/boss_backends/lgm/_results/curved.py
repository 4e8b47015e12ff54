"""Estimates from a model whose predictor is a curve in several linear ones."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from boss_asktell._base.types import Array, Indices

from .estimate import Readout
from .simulated import Simulated


@attrs.frozen(eq=False, slots=False, repr=False)
class CurvedEstimate(Simulated):
    """An `Estimate` from a model with `varies=`, whose summaries are of joint draws."""

    _kind: str = attrs.field(default="mean", kw_only=True)  # or "link", or "observation"
    _likelihood: Any = attrs.field(default=None, kw_only=True)  # of the rows, for observations

    def _at(self, rows: Indices) -> CurvedEstimate:
        readouts = tuple(readout.at(rows) for readout in self._readouts)
        return CurvedEstimate(readouts, kind=self._kind, likelihood=self._likelihood._at(rows))

    def _observe(
        self, eta: Array, readout: Readout, theta: Array, rng: np.random.Generator
    ) -> Array:
        eta, values = readout.outputs(eta, theta)
        if not (is_finite := np.isfinite(eta).all(axis=0)).all():
            raise ValueError(
                f"The curve is not finite in row {np.argmin(is_finite)} for some of the "
                "parameters' draws. If one must be positive, vary its log: varies={'log(k)': ...}."
            )
        if self._kind == "observation":
            law = self._likelihood._distribution(eta, **values)
            return np.reshape(law.rvs(random_state=rng), eta.shape).astype(float)
        likelihood = readout.model.likelihood
        return eta if self._kind == "link" else likelihood._mean_response(eta, **values)
