"""Adaptive importance sampling on the cube, with mixtures of Student t proposals."""

from __future__ import annotations

import attrs
import numpy as np
from scipy import special

from .cube import sobol
from .peaks import Peak
from .types import Array, LogDensity
from .weights import log_sum, normalised, resample

_DEGREES_OF_FREEDOM = 6
FINAL_SIZES = (4096, 4096, 8192, 65536)  # of the rounds behind a reported posterior


@attrs.frozen(eq=False)
class Mixture:
    centres: Array  # (c, d)
    roots: Array  # (c, d, d)
    shares: Array  # (c,), summing to at most 1; the rest is uniform on the cube

    @classmethod
    def around(cls, peaks: list[Peak]) -> Mixture:
        scales = (1.0, 2.0, 5.0)
        centres = np.array([peak.point for peak in peaks for _ in scales])
        roots = np.array([scale * peak.root for peak in peaks for scale in scales])
        return cls(centres, roots, np.full(len(centres), 0.65 / len(centres)))

    def log_components(self, points: Array) -> Array:
        """(c, n): log of each share times its density."""
        d, nu = points.shape[1], _DEGREES_OF_FREEDOM
        white = (points - self.centres[:, None]) @ np.linalg.inv(self.roots).transpose(0, 2, 1)
        constant = (
            special.gammaln((nu + d) / 2) - special.gammaln(nu / 2) - d / 2 * np.log(nu * np.pi)
        )
        scale = np.log(self.shares) - np.linalg.slogdet(self.roots)[1] + constant
        squared = np.einsum("cnd,cnd->cn", white, white)
        return np.asarray(scale[:, None] - (nu + d) / 2 * np.log1p(squared / nu))

    def log_density(self, points: Array) -> Array:
        return np.logaddexp(log_sum(self.log_components(points), 0), np.log1p(-self.shares.sum()))

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """n quasi-random draws. Some may fall outside the cube."""
        d, nu = self.centres.shape[1], _DEGREES_OF_FREEDOM
        uniform = np.clip(sobol(n, d + nu // 2, rng), 1e-12, 1 - 1e-12)
        chi_squared = -2 * np.log(uniform[:, d:]).sum(axis=1, keepdims=True)
        t = special.ndtri(uniform[:, :d]) * np.sqrt(nu / chi_squared)
        component = resample(np.append(self.shares, 1 - self.shares.sum()), n, rng)
        points = uniform[:, :d].copy()
        for c, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            points[component == c] = centre + t[component == c] @ root.T
        return points

    @classmethod
    def fitted(
        cls, points: Array, log_weights: Array, size: int, rng: np.random.Generator
    ) -> Mixture:
        """A few steps of EM on a weighted sample, tempered until enough points count."""
        d = points.shape[1]
        weights = normalised(log_weights)
        for power in 0.7 ** np.arange(1, 60):
            if 1 / (weights @ weights) >= 8 * (d + 2):
                break
            weights = normalised(power * log_weights)
        sample = points[resample(weights, 600, rng)]
        spread = np.atleast_2d(np.cov(sample.T)) + 1e-20 * np.eye(d)
        spread += 1e-9 * np.diag(spread.diagonal())
        centres = sample[rng.choice(len(sample), size, replace=False)]
        roots = np.tile(np.linalg.cholesky(spread), (size, 1, 1))
        mixture = cls(centres, 0.5 * roots, np.full(size, 0.9 / size))
        for _ in range(4):
            log_parts = mixture.log_components(sample)
            parts = np.exp(log_parts - log_sum(log_parts, 0)) + 1e-12
            counts = parts.sum(axis=1)
            centres = parts @ sample / counts[:, None]
            offsets = sample - centres[:, None]
            scatter = (offsets * parts[:, :, None]).transpose(0, 2, 1) @ offsets
            roots = np.linalg.cholesky((scatter + 0.1 * d * spread) / (counts[:, None, None] + 1))
            mixture = cls(centres, roots, 0.9 * counts / counts.sum())
        return mixture


def adapt(
    function: LogDensity, peaks: list[Peak], sizes: tuple[int, ...], rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Sample exp(function) in rounds, each proposal fitted to all the rounds before.

    Returns points (n, d), the log volume that each stands for (n,), and the function there.
    The last axis of the function's values runs over points; if it has two, row 0 is the target.
    """
    d = len(peaks[0].point)
    mixtures, points, values = [Mixture.around(peaks)], np.empty((0, d)), []
    for done, size in enumerate(sizes, start=1):
        drawn = mixtures[-1].draw(size, rng)
        drawn = drawn[((drawn >= 0) & (drawn <= 1)).all(axis=1)]
        points = np.vstack([points, drawn])
        values.append(function(drawn))
        rounds = [np.log(n) + m.log_density(points) for n, m in zip(sizes, mixtures, strict=False)]
        log_volumes = -log_sum(np.array(rounds), 0)
        if done < len(sizes):
            log_weights = np.atleast_2d(np.concatenate(values, axis=-1))[0] + log_volumes
            usable = np.isfinite(log_weights).sum() > 4 * d
            n_components = (6 if d <= 3 else 3) + len(peaks)
            mixtures.append(
                Mixture.fitted(points, log_weights, n_components, rng) if usable else mixtures[-1]
            )
    return points, log_volumes, np.concatenate(values, axis=-1)
