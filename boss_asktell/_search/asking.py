"""Choose the next point: a starting point, one found blindly, or the strategy's choice."""

from __future__ import annotations

from typing import cast

import attrs
import numpy as np

from .._base.cube import MIN_SEPARATION, lattice, nearest_distance, sobol, widest_gap
from .._base.types import Array
from .._history.observations import Observations
from .._history.state import MAX_EVALUATIONS, State, Stream
from .._history.window import Window
from .analysis import Analysis


def _starting_design(state: State) -> Array:
    """(n_initial, d): equally spaced along each axis, and spread out in the cube."""
    n, d, rng = state.n_initial, state.box.dimension, state.generator(Stream.DESIGN)
    if state.strategy is not None:
        levels = np.linspace(0, 1, n)[:, None] if n > 1 else np.full((1, 1), 0.5)
    else:
        levels = (np.arange(n)[:, None] + rng.uniform(0.2, 0.8, d)) / n
        levels = levels if d == 1 else 0.1 + 0.8 * levels
    if d == 1:
        return levels

    def crowding(design: Array) -> float:
        squared = ((design[:, None] - design) ** 2).sum(axis=2)
        return float((squared[np.triu_indices(n, 1)] ** -2.0).sum())

    tries = 60 if n <= 50 else 1
    return min(
        (rng.permuted(np.broadcast_to(levels, (n, d)), axis=0) for _ in range(tries)), key=crowding
    )


def _search_blindly(data: Observations, taken: Array, rng: np.random.Generator) -> Array:
    """Too few values are finite for a GP. If others are not, stay near those that are."""
    dead = np.vstack([data.zeros, data.failed])
    if len(data.points) and len(dead) and rng.random() < 0.75:
        anchor = data.points[rng.integers(len(data.points))]
        reach = nearest_distance(anchor[None], dead)[0] / 2
        candidates = (anchor + reach * (2 * sobol(32, data.dimension, rng) - 1)).clip(0, 1)
        return np.asarray(candidates[np.argmax(nearest_distance(candidates, taken))])
    return widest_gap(taken, rng)


def _beyond(window: Window, rng: np.random.Generator) -> Array:
    """A point up to one width past an open side."""
    axis, side = rng.choice(np.argwhere(window.open))
    unit = rng.random(window.box.dimension)
    unit[axis] = side + (2 * side - 1) * max(unit[axis], 1 / max(window.cells[axis], 2))
    return window.from_unit(unit)


def _free_point(
    window: Window, data: Observations, taken: Array, rng: np.random.Generator
) -> Array:
    """The one farthest from those taken. A small lattice is searched whole, to miss none."""
    small = (
        data.is_lattice
        and data.cells.prod() <= (2 if data.allows is None else 100) * MAX_EVALUATIONS
    )
    candidates = data.allowed(lattice(data.cells)) if small else data.snap(data.spread(1024, rng))
    if not small and window.box.n_points <= MAX_EVALUATIONS:  # gaps have left few of them
        candidates = window.to_unit(cast(Array, window.box.whole_points))
    candidates = candidates if len(candidates) else data.snap(data.spread(1024, rng))
    room = nearest_distance(candidates, taken)
    if room.max() > MIN_SEPARATION:
        return window.from_unit(candidates[np.argmax(room)])
    every = window.from_unit(taken)  # the window is full, but the box goes on
    wider = Window.of(window.box, every, np.full(len(every), np.nan))
    if (wider.cells > data.cells).any():
        return _free_point(
            wider,
            attrs.evolve(data, cells=wider.cells, allows=None, sorts=None),
            wider.to_unit(every),
            rng,
        )
    return _beyond(wider, rng)


def ask_one(state: State, analysis: Analysis) -> State:
    """The state with one more pending point, which comes last."""
    if len(state.evaluations) + len(state.pending) >= MAX_EVALUATIONS:
        raise ValueError(
            f"A sampler holds at most {MAX_EVALUATIONS:,} points, told or pending, as its GP costs "
            "n^3. Give up pending points, or start a new sampler on a narrower box."
        )
    window = analysis.window
    data = analysis.observations
    rng = state.generator(Stream.ASK, state.n_asked)
    pending = window.to_unit(state.stack(state.pending))
    taken = np.vstack([window.to_unit(state.points), pending])

    def is_new(point: Array) -> bool:
        return bool(nearest_distance(window.to_unit(point[None]), taken)[0] > MIN_SEPARATION)

    queued, warm = [point for point in state.queued if is_new(np.array(point))], state.warm_start
    surrogate = analysis.surrogate
    checks, is_checking = state.checks, any(end in state.pending for _, end in state.checks)
    if queued:
        point = np.array(queued.pop(0))
    elif max(state.n_asked, len(taken)) < surrogate.n_initial:
        point = Window.start(state.box).from_unit(_starting_design(state)[state.n_asked])
    elif (planned := surrogate.planned(pending, rng)) is not None:
        point = window.from_unit(planned)
    elif not is_checking and (check := analysis.gradient_check(rng)) and is_new(check[1]):
        point = state.box.put_in_order(check[1])
        checks += ((tuple(check[0].tolist()), tuple(point.tolist())),)
    elif analysis.has_enough:
        point = window.from_unit(analysis.propose(pending, state.n_asked, rng))
        warm = surrogate.warm_start
    elif (
        window.open.any()
        and not len(data.points)
        and len(data.zeros) > state.n_initial
        and rng.random() < 0.5
    ):
        point = _beyond(window, rng)
    else:
        point = window.from_unit(_search_blindly(data, taken, rng))
    if not is_new(point := state.box.put_in_order(point)):
        point = state.box.put_in_order(_free_point(window, data, taken, rng))
    return attrs.evolve(
        state,
        queued=tuple(queued),
        pending=(*state.pending, tuple(point.tolist())),
        n_asked=state.n_asked + 1,
        warm_start=warm,
        guide_fault=surrogate.guide_fault,
        checks=checks,
    )
