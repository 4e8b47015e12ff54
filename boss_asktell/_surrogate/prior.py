"""The prior of the GP's hyperparameters. Its numbers were chosen on the benchmark's posteriors."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from .._base.types import Array
from .._history.observations import Observations
from .model import KernelFamily
from .settings import Settings


@attrs.frozen(eq=False)
class Hyperprior:
    """Independent Student t densities, cut to a range."""

    centre: Array
    width: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, family: KernelFamily, data: Observations) -> Hyperprior:
        d, deepest = data.dimension, max(-data.values.min(), 1.0)
        typical = max(-float(np.median(data.values)), 1.0)

        def log_scale(centre: float, width: float, low: float, high: float) -> Array:
            return np.array([np.log(np.clip(centre, low, high)), width, np.log(low), np.log(high)])

        least_stretch = 1.5 + 2 * data.noise.max()  # else noise would swamp the warped values
        length = family.length(d)
        never = 1e14 * deepest
        fade = log_scale(1e3 * typical, 3.0, never if family.rough else 50.0, never)
        if data.lift is not None:  # an edge is only known near the mass
            fade = log_scale(30.0, 1.0, 15.0, 100.0)
        straight = 1e-3  # a bend that is as good as none
        # Centre, width, low and high. A bend in one dimension costs more than it straightens.
        rows: dict[str, Any] = {
            "smooth": log_scale(0.7, 1.5, 1e-12, 1e10),
            "trend": log_scale(0.7, 1.5, 1e-8, 1e10),
            "rough": log_scale(0.2, 1.5, 1e-12, 1e3),
            "ratio": log_scale(0.12, 0.8, 1e-3, 0.5),
            "noise": log_scale(1e-3, 2.0, 1e-4, 1.0),
            "fade": fade,
            "stretch": log_scale(3 * deepest, 4.0, least_stretch, 1e4 * (deepest + least_stretch)),
            "knee": log_scale(3 * deepest, 4.0, 5.0, 1e9 * deepest),
            "lengths": np.tile(log_scale(length, 1.0, 1e-5 * length, 1e4 * length), (d, 1)).T,
            "tilts": np.tile([0.0, 0.4, -30.0, 30.0], (d * (d - 1) // 2, 1)).T,
            "bends": np.tile([0.0, 1.5 if d > 1 else 0.3, straight, 10.0], (d, 2, 1)).T,
            "scaling": np.tile([0.0, 0.5, -4.0 * (d > 1), 4.0 * (d > 1)], (d, 1)).T,
        }
        return cls(*(Settings(**{k: row[i] for k, row in rows.items()}).vector() for i in range(4)))

    def log_density(self, parameters: Array) -> tuple[float, Array]:
        """Up to a constant, 0 at the centre; and its gradient."""
        degrees_of_freedom = 4  # heavy tails, so that the data can overrule any of it
        t, nu = (parameters - self.centre) / self.width, degrees_of_freedom
        value = -(nu + 1) / 2 * np.log1p(t * t / nu).sum()
        return float(value), -(nu + 1) * t / (nu + t * t) / self.width
