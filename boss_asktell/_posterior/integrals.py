"""Draws from the surrogate; and other ways to normalise it, which check the default's sample."""

from __future__ import annotations

import numpy as np

from .._base.doubts import Doubt
from .._base.importance import ImportanceSampler
from .._base.proposals import AlongAxes, Mixture
from .._base.sample import WeightedSample
from .._base.types import Array, LogDensity
from .._base.weights import log_sum, resample
from .._search.surrogate import REPORTED_SIZE

GRID_CELLS = {1: 8192, 2: 256, 3: 64, 4: 26}  # along each axis

Checked = tuple[WeightedSample, tuple[Doubt, ...]]


def as_it_is(sample: WeightedSample) -> Checked:
    if not np.isfinite(sample.log_total):
        raise FloatingPointError(
            "The surrogate has no mass that can be found. Evaluate more points near the highest "
            "value."
        )
    if sample.edges is not None or (size := sample.effective_size()) >= 1000:
        return sample, ()
    finding = f"The surrogate is hard to integrate: its effective sample size is {size:.0f}."
    return sample, (Doubt("integral", finding, "Try method='mcmc'."),)


def by_grid(function: LogDensity, sample: WeightedSample, cells: Array) -> Checked:
    """The midpoint rule, on axes that are fine where a sample has its mass."""
    if sample.edges is not None:
        return as_it_is(sample)
    n, weights, edges = GRID_CELLS[len(cells)], sample.tempered(1 / 3), []
    for x, count in zip(sample.points.T, cells, strict=True):
        order = np.argsort(x)
        reached = 0.9 * np.cumsum(weights[order]) + 0.1 * x[order]
        own = np.interp(np.linspace(0, 1, n + 1), [0, *reached, 1], [0, *x[order], 1])
        if count:  # the edges of whole numbers: all of them if they are few
            own = (np.arange(count + 1) if count <= n else np.round(own * count)) / count
        edges.append(np.unique(own))
    grid, doubts = as_it_is(WeightedSample.on_grid(function, tuple(edges)))
    # A thin ridge that runs between the axes slips through any grid.
    if abs(grid.log_total - sample.log_total) > 0.05:
        finding = "The grid does not resolve the surrogate."
        doubts += (Doubt("integral", finding, "Use method='importance'."),)
    return grid, doubts


def by_importance(
    function: LogDensity, sample: WeightedSample, grains: Array, rng: np.random.Generator
) -> Checked:
    if sample.edges is None:
        return as_it_is(sample)
    lobes = AlongAxes(
        list(sample.edges), [sample.cell_masses(j) + 1e-300 for j in range(len(grains))]
    )
    sampler = ImportanceSampler(function, grains, rng, sample, standing=[lobes])
    return as_it_is(sampler.round(REPORTED_SIZE).grown(REPORTED_SIZE).sample)


def by_mcmc(
    function: LogDensity, pilot: WeightedSample, grains: Array, rng: np.random.Generator
) -> Checked:
    """The summaries come from the chains, and the evidence from bridge sampling."""
    mixture = Mixture.fitted(as_it_is(pilot)[0], 1.0, grains, rng)
    states = _metropolis(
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
    doubt = Doubt(
        "integral", "The Markov chains have not settled.", "Compare with method='importance'."
    )
    chains = WeightedSample(draws, log_total - np.log(len(draws)) - values, values)
    return chains, (doubt,) * bool(drift.max() > 0.15)


def _metropolis(
    function: LogDensity, start: Array, mixture: Mixture, steps: int, rng: np.random.Generator
) -> list[Array]:
    """Many chains at once. Jumps drawn from the mixture alternate with random-walk steps."""
    n, d = start.shape
    points, values, states = start, function(start), []
    for step in range(steps):
        if step % 2:
            root = mixture.roots[rng.integers(len(mixture.roots))]
            trial = points + 1.5 / np.sqrt(d) * rng.standard_normal((n, d)) @ root.T
            correction = np.zeros(n)
        else:
            trial = rng.permutation(mixture.draw(n, rng))
            correction = mixture.log_density(points) - mixture.log_density(trial)
        inside = ((trial >= 0) & (trial <= 1)).all(axis=1)
        trial_values = np.where(inside, function(trial.clip(0, 1)), -np.inf)
        accepted = -rng.exponential(size=n) < trial_values - values + correction
        points = np.where(accepted[:, None], trial, points)
        values = np.where(accepted, trial_values, values)
        states.append(points)
    return states


def draw(
    function: LogDensity, sample: WeightedSample, grains: Array, n: int, rng: np.random.Generator
) -> Array:
    """(n, d) draws of equal weight from a sample of the function."""
    chosen = rng.choice(len(sample.weights), n, p=sample.weights)
    points = sample.points[chosen]
    if sample.edges is None:  # a few moves part the draws that came from one point
        return _metropolis(function, points, Mixture.fitted(sample, 1.0, grains, rng), 4, rng)[-1]
    cells = np.unravel_index(chosen, [len(e) - 1 for e in sample.edges])
    widths = np.column_stack([np.diff(e)[c] for e, c in zip(sample.edges, cells, strict=True)])
    moved = points + widths * (rng.random(points.shape) - 0.5)
    if np.isfinite(sample.values).all():
        return moved
    return np.where(np.isfinite(function(moved))[:, None], moved, points)
