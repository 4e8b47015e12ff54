"""The paper's GP, and its rule for the next point."""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np
from scipy.spatial.distance import cdist

from .._base.cube import MIN_SEPARATION, nearest_distance, sobol
from .._base.gaussian_process import draw_paths
from .._base.linalg import cholesky, in_chunks, solve_lower
from .._base.types import Array
from .._history.observations import Observations, WarmStart
from ..paper import Candidates, PaperStrategy
from .support import Support, success_chance, without_sentinels


def _maximum_likelihood(
    strategy: PaperStrategy, points: Array, values: Array
) -> tuple[float, float]:
    """The length scale and SD, by the appendix's grid search."""
    distances, best = cdist(points, points), (-np.inf, 1.0, 1.0)
    variances = max(float(np.mean(values**2)), 1e-6) * np.geomspace(1e-2, 1e4, 80)
    for length in np.sqrt(points.shape[1]) * np.geomspace(1e-3, 2, 60):
        spectrum, axes = np.linalg.eigh(strategy.kernel(distances / length))
        total = np.outer(variances, np.maximum(spectrum, 1e-13)) + strategy.nugget
        scores = -((values @ axes) ** 2 / total + np.log(total)).sum(axis=1)
        best = max(best, (scores.max(), length, np.sqrt(variances[np.argmax(scores)])))
    return float(best[1]), float(best[2])


@attrs.frozen(eq=False)
class PaperGP:
    """An isotropic GP on the cube, whose constant mean is that of the starting values."""

    observations: Observations
    strategy: PaperStrategy
    centre: float
    length: float
    amplitude: float
    warm_start: WarmStart

    @classmethod
    def fit(
        cls, observations: Observations, strategy: PaperStrategy, n_initial: int, warm: WarmStart
    ) -> PaperGP:
        data = without_sentinels(observations)
        in_order = np.argsort(data.order)
        centre = float(data.values[in_order[: max(n_initial, 1)]].mean())
        fitted = in_order[: len(in_order) - len(in_order) % strategy.refit_every]
        max_fitting_points = 300
        fitted = fitted[:: len(fitted) // max_fitting_points + 1]
        values = data.values[fitted] - centre
        key, saved = [float(len(fitted)), float(np.abs(values).sum())], warm.get("paper", [])
        if len(fitted) < 2:
            length, amplitude = 0.1 * np.sqrt(data.dimension), max(float(data.values.std()), 1.0)
        elif len(saved) == 4 and np.allclose(saved[:2], key, rtol=1e-9) and min(saved[2:]) > 0:
            length, amplitude = saved[2:]
        else:
            length, amplitude = _maximum_likelihood(strategy, data.points[fitted], values)
        return cls(
            data, strategy, centre, length, amplitude, {"paper": [*key, float(length), amplitude]}
        )

    def _kernel(self, a: Array, b: Array) -> Array:
        return self.amplitude**2 * self.strategy.kernel(cdist(a, b) / self.length)

    @cached_property
    def _conditioned(self) -> tuple[Array, Array]:
        data = self.observations
        noise = self.strategy.nugget + data.noise**2 + 1e-13 * self.amplitude**2
        factor = cholesky(self._kernel(data.points, data.points) + np.diag(noise))
        return factor, solve_lower(
            factor, solve_lower(factor, data.values - self.centre), transpose=True
        )

    @cached_property
    def _support(self) -> Support:
        return Support(self.observations.points, self.observations.zeros)

    def smooth(self, unit: Array) -> Array:
        points, weights = self.observations.points, self._conditioned[1]
        return self.centre + in_chunks(
            lambda chunk: self._kernel(chunk, points) @ weights, unit, len(points)
        )

    def _explained(self, unit: Array) -> Array:
        return solve_lower(self._conditioned[0], self._kernel(self.observations.points, unit))

    def predict(self, unit: Array) -> tuple[Array, Array]:
        explained = in_chunks(
            lambda chunk: (self._explained(chunk) ** 2).sum(axis=0),
            unit,
            len(self.observations.values),
        )
        return self.smooth(unit), np.sqrt(np.maximum(self.amplitude**2 - explained, 0))

    def log_density(self, unit: Array) -> Array:
        return np.where(self._support.contains(unit), self.smooth(unit), -np.inf)

    def _scores(self, unit: Array, t: int, rng: np.random.Generator) -> Array:
        mean, sd = self.predict(unit)

        def draw() -> Array:
            explained = self._explained(unit)
            return np.asarray(
                draw_paths(mean, self._kernel(unit, unit) - explained.T @ explained, 1, rng)[0]
            )

        scores = np.asarray(
            self.strategy.acquisition(
                Candidates(mean=mean, sd=sd, t=t, delta=self.strategy.delta, draw=draw)
            )
        )
        if scores.shape != mean.shape or np.isnan(scores).any():
            raise ValueError(
                f"acquisition must return {len(mean)} scores, none NaN; got shape {scores.shape}."
            )
        return scores

    def propose(self, pending: Array, rng: np.random.Generator) -> Array | None:
        """Maximise the acquisition, taking each pending point to have come out as predicted."""
        data, d = self.observations, self.observations.dimension
        believed = attrs.evolve(
            data,
            points=np.vstack([data.points, pending]),
            values=np.append(data.values, self.smooth(pending)),
            noise=np.append(data.noise, np.zeros(len(pending))),
        )
        gp, taken = attrs.evolve(self, observations=believed), np.vstack([data.visited, pending])
        # A batch would otherwise pile up on a maximum that the GP already knows.
        spacing = self.length / 10

        def best(candidates: Array) -> Array:
            usable = (
                nearest_distance(candidates, taken) > MIN_SEPARATION
            ) & self._support.contains(candidates)
            usable &= (success_chance(candidates, data) > 0.5) & (
                nearest_distance(candidates, pending) > spacing
            )
            if not usable.any():
                return candidates[:0]
            return candidates[usable][
                np.argsort(-gp._scores(candidates[usable], len(taken), rng), kind="stable")[:8]
            ]

        leaders = data.points[np.argsort(-data.values, kind="stable")[:8]]
        kept = sobol(512, d, rng)
        for scale in (1.0, 0.3, 0.1, 0.03):
            centres = leaders[rng.integers(len(leaders), size=256)]
            nearby = centres + scale * self.length * rng.standard_normal((256, d))
            kept = leaders = best(np.vstack([kept, nearby.clip(0, 1)]))
            if not len(leaders):
                return None
        return np.asarray(leaders[0])
