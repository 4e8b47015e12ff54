"""Near-Gaussian posteriors in up to 20 dimensions: regressions on simulated data, with gradients.

Each is solved by importance sampling round its mode.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, special, stats

_ROWS_A_TERM, _NODES = 40, 20_000
# For each family: draws, the log likelihood of each row, and its derivative in the predictor.
_FAMILIES: dict[str, tuple[Callable[..., Any], ...]] = {
    "logistic": (
        lambda rng, eta: rng.binomial(1, special.expit(eta)),
        lambda y, eta: y * eta - np.logaddexp(0, eta),
        lambda y, eta: y - special.expit(eta),
    ),
    "poisson": (
        lambda rng, eta: rng.poisson(np.exp(eta)),
        lambda y, eta: y * eta - np.exp(eta),
        lambda y, eta: y - np.exp(eta),
    ),
    "student": (
        lambda rng, eta: eta + rng.standard_t(5, len(eta)),
        lambda y, eta: -3 * np.log1p((y - eta) ** 2 / 5),
        lambda y, eta: 6 * (y - eta) / (5 + (y - eta) ** 2),
    ),
}


@dataclass
class Wide:
    family: str
    x: Any
    y: Any

    @classmethod
    def simulated(cls, family: str, d: int) -> Wide:
        rng = np.random.default_rng(d)
        x = rng.normal(size=(_ROWS_A_TERM * d, d)) + 0.6 * rng.normal(size=(_ROWS_A_TERM * d, 1))
        return cls(family, x, _FAMILIES[family][0](rng, x @ rng.normal(0, 0.8 / d**0.5, d)))

    @property
    def bounds(self) -> list[tuple[float, float]]:
        return [(-1.5, 1.5)] * self.x.shape[1]

    def logpost(self, alpha: Any) -> Any:
        return _FAMILIES[self.family][1](self.y, alpha @ self.x.T).sum(axis=-1)

    def gradient(self, alpha: Any) -> Any:
        return _FAMILIES[self.family][2](self.y, alpha @ self.x.T) @ self.x

    @cached_property
    def _sample(self) -> tuple[Any, Any, Any]:
        """Nodes, their log volumes, and their log masses."""
        d = self.x.shape[1]
        mode = optimize.minimize(
            lambda a: (-self.logpost(a), -self.gradient(a)), np.zeros(d), jac=True
        ).x
        hessian = optimize.approx_fprime(mode, self.gradient, 1e-6)
        proposal = stats.multivariate_t(mode, -np.linalg.inv((hessian + hessian.T) / 2), 12, seed=0)
        nodes = proposal.rvs(_NODES)
        volumes = -proposal.logpdf(nodes) - np.log(_NODES)
        values = np.concatenate([self.logpost(part) for part in np.array_split(nodes, 20)])
        return nodes, volumes, values + volumes

    @property
    def log_evidence(self) -> float:
        return float(special.logsumexp(self._sample[2]))

    def distance(self, logpdf: Callable[[Any], Any]) -> float:
        """Of a normalised density. Mass that it puts far from the nodes counts in full."""
        nodes, volumes, masses = self._sample
        own = np.exp(logpdf(nodes) + volumes)
        return float(np.abs(own - special.softmax(masses)).sum() + abs(1 - own.sum())) / 2


def wide_targets() -> dict[str, Any]:
    return {f"{name}_{d}": Wide.simulated(name, d) for d in (12, 16, 20) for name in _FAMILIES}
