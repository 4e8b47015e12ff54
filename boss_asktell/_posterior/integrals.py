"""Normalise a log density on the cube: on a grid, by importance sampling, or by MCMC."""

from __future__ import annotations

import attrs
import numpy as np

from .._base.clouds import Cloud
from .._base.doubts import Doubt
from .._base.importance import FINAL_SIZES, Mixture, adapt
from .._base.lines import Line
from .._base.peaks import Peak
from .._base.types import Array, LogDensity
from .._base.weights import log_sum, normalised, resample

MOST_SUMMED = 200_000  # points of a lattice
GRID_CELLS = {1: 8192, 2: 256, 3: 64, 4: 26}  # along each axis


@attrs.frozen(eq=False)
class Integral:
    log_total: float
    points: Array  # (n, d)
    weights: Array  # (n,), summing to 1
    log_density: Array  # (n,), not normalised
    edges: tuple[Array, ...] | None = None  # if the points are the centres of a grid's cells
    doubt: Doubt | None = None

    def cell_masses(self, axis: int) -> Array:
        assert self.edges is not None
        masses = self.weights.reshape([len(e) - 1 for e in self.edges])
        return np.asarray(masses.sum(axis=tuple(i for i in range(masses.ndim) if i != axis)))

    def draw(self, function: LogDensity, n: int, rng: np.random.Generator) -> Array:
        chosen = rng.choice(len(self.weights), n, p=self.weights)
        points = self.points[chosen]
        if self.edges is None:  # a few moves part the draws that came from one point
            return metropolis(function, points, _proposal(self.points, self.weights, rng), 4, rng)[
                -1
            ]
        cells = np.unravel_index(chosen, [len(e) - 1 for e in self.edges])
        widths = np.column_stack([np.diff(e)[c] for e, c in zip(self.edges, cells, strict=True)])
        moved = points + widths * (rng.random(points.shape) - 0.5)
        if np.isfinite(self.log_density).all():
            return moved
        return np.where(np.isfinite(function(moved))[:, None], moved, points)


def _weighted(
    points: Array, log_volumes: Array, values: Array, edges: tuple[Array, ...] | None = None
) -> Integral:
    total = float(log_sum(values + log_volumes))
    if not np.isfinite(total):
        raise FloatingPointError(
            "The surrogate has no mass that can be found. Evaluate more points near the highest "
            "value."
        )
    return Integral(total, points, normalised(values + log_volumes), values, edges)


def _on_grid(function: LogDensity, edges: tuple[Array, ...]) -> Integral:
    centres = np.stack(np.meshgrid(*[(e[1:] + e[:-1]) / 2 for e in edges], indexing="ij"), axis=-1)
    log_volumes = np.sum(np.meshgrid(*[np.log(np.diff(e)) for e in edges], indexing="ij"), axis=0)
    points = centres.reshape(-1, len(edges))
    return _weighted(points, log_volumes.ravel(), function(points), edges)


def _spread(edges: Array, shares: Array, n: int) -> Array:
    """New edges that give each of n cells an equal part of the shares."""
    reached = np.append(0, np.cumsum(shares))
    return np.unique(np.interp(np.linspace(0, reached[-1], n + 1), reached, edges))


def _between_cells(edges: Array, cells: float, most: int) -> Array:
    """For an integer axis: all its cells' edges if they are few, or else the nearest of them."""
    if not cells:
        return edges
    return (
        np.arange(cells + 1) / cells
        if cells <= most
        else np.unique(np.round(edges * cells)) / cells
    )


def by_sum(function: LogDensity, cells: Array) -> Integral:
    """Over a whole lattice."""
    return _on_grid(function, tuple(np.arange(n + 1) / n for n in cells))


def by_grid(function: LogDensity, peaks: list[Peak], told: Array, cells: Array) -> Integral:
    """The midpoint rule, on axes that are drawn again to be fine where the mass is."""
    d = told.shape[1]
    n, first = GRID_CELLS[d], []
    for axis in range(d):
        around = [
            p.point[axis] + np.linalg.norm(p.root[axis]) * np.linspace(-6, 6, 49) for p in peaks
        ]
        knots = np.unique(
            np.concatenate([np.linspace(0, 1, 49), told[:, axis], *around]).clip(0, 1)
        )
        spaced = _spread(knots, np.ones(len(knots) - 1), n if d == 1 else n * 5 // 8)
        first.append(_between_cells(spaced, cells[axis], n))
    rough, edges = _on_grid(function, tuple(first)), []
    for axis, old in enumerate(first):
        widths = np.diff(old)
        density = np.pad(rough.cell_masses(axis) / widths, 1, mode="edge")
        shares = widths * np.maximum(density[1:-1], np.maximum(density[2:], density[:-2]) / 4) ** (
            1 / 3
        )
        spaced = _spread(old, 0.9 * shares / shares.sum() + 0.1 * widths, n)
        edges.append(_between_cells(spaced, cells[axis], n))
    integral = _on_grid(function, tuple(edges))
    # A thin ridge that runs between the axes slips through any grid.
    at = [
        np.clip(np.searchsorted(e, x) - 1, 0, len(e) - 2)
        for e, x in zip(edges, peaks[0].point, strict=True)
    ]
    cell = np.array([np.diff(e)[i] for e, i in zip(edges, at, strict=True)])
    cell *= (cells == 0) | (cell * cells > 1.5)  # one whole number is summed exactly
    thin = d > 1 and np.linalg.norm(np.linalg.inv(peaks[0].root) * cell, axis=0).max() > 1
    if thin or abs(integral.log_total - rough.log_total) > 0.05:
        return attrs.evolve(
            integral,
            doubt=Doubt(
                "integral", "The grid does not resolve the surrogate.", "Use method='importance'."
            ),
        )
    return integral


def from_draws(points: Array, log_volumes: Array, values: Array) -> Integral:
    integral = _weighted(points, log_volumes, values)
    if (size := 1 / (integral.weights @ integral.weights)) < 1000:
        finding = f"The surrogate is hard to integrate ({size:.0f} useful draws)."
        return attrs.evolve(integral, doubt=Doubt("integral", finding, "Try method='mcmc'."))
    return integral


def by_importance(function: LogDensity, peaks: list[Peak], rng: np.random.Generator) -> Integral:
    return from_draws(*adapt(function, peaks, FINAL_SIZES, rng))


def from_map(mapped: Cloud | Line, cells: Array | None) -> Integral:
    """From a traced line; from a whole lattice, with those cells; or from a sample."""
    if isinstance(mapped, Line):
        x, y = mapped.knots, mapped.values
        return _weighted(
            (x[1:, None] + x[:-1, None]) / 2, np.log(np.diff(x)), (y[1:] + y[:-1]) / 2, (x,)
        )
    parts = mapped.points, mapped.log_volumes, mapped.values
    return (
        from_draws(*parts)
        if cells is None
        else _weighted(*parts, tuple(np.arange(n + 1) / n for n in cells))
    )


def _proposal(points: Array, weights: Array, rng: np.random.Generator) -> Mixture:
    with np.errstate(divide="ignore"):
        return Mixture.fitted(points, np.log(weights), 6, rng)


def metropolis(
    function: LogDensity, start: Array, mixture: Mixture, steps: int, rng: np.random.Generator
) -> list[Array]:
    """Many chains at once. Jumps drawn from the mixture alternate with random-walk steps."""
    n, d = start.shape
    points, values, states = start, function(start), []
    for step in range(steps):
        if step % 2:
            root = mixture.roots[rng.integers(len(mixture.roots))]
            trial, correction = (
                points + 1.5 / np.sqrt(d) * rng.standard_normal((n, d)) @ root.T,
                np.zeros(n),
            )
        else:
            trial = rng.permutation(mixture.draw(n, rng))
            correction = mixture.log_density(points) - mixture.log_density(trial)
        inside = ((trial >= 0) & (trial <= 1)).all(axis=1)
        trial_values = np.where(inside, function(trial.clip(0, 1)), -np.inf)
        accepted = -rng.exponential(size=n) < trial_values - values + correction
        points, values = (
            np.where(accepted[:, None], trial, points),
            np.where(accepted, trial_values, values),
        )
        states.append(points)
    return states


def by_mcmc(
    function: LogDensity, peaks: list[Peak], rng: np.random.Generator, pilot: Integral | None = None
) -> Integral:
    """The summaries come from the chains, and the evidence from bridge sampling."""
    pilot = pilot or _weighted(*adapt(function, peaks, (4096, 4096), rng))
    mixture = _proposal(pilot.points, pilot.weights, rng)
    states = metropolis(
        function, pilot.points[resample(pilot.weights, 2048, rng)], mixture, 60, rng
    )
    draws, others = np.vstack(states[20::2]), mixture.draw(2**15, rng)
    values = function(draws)
    at_draws = values - mixture.log_density(draws)
    inside = ((others >= 0) & (others <= 1)).all(axis=1)
    at_others = np.where(inside, function(others.clip(0, 1)), -np.inf) - mixture.log_density(others)
    log_total = pilot.log_total
    for _ in range(20):  # Meng and Wong's fixed point
        numerator = log_sum(at_others - np.logaddexp(at_others, log_total)) - np.log(len(others))
        log_total = float(
            numerator - log_sum(-np.logaddexp(at_draws, log_total)) + np.log(len(draws))
        )
    drift = np.abs(states[20].mean(axis=0) - states[-1].mean(axis=0)) / draws.std(axis=0)
    doubt = (
        Doubt(
            "integral", "The Markov chains have not settled.", "Compare with method='importance'."
        )
        if drift.max() > 0.15
        else None
    )
    return Integral(log_total, draws, np.full(len(draws), 1 / len(draws)), values, None, doubt)
