"""Whether a function is fit to be run by a sampler."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from .._base.checks import positive, whole_number
from .._base.cube import sobol
from .._base.doubts import listening
from .._base.types import Array
from .._history.gradients import Audit
from .._history.window import Window
from .._running.evaluation import Job, call, pack
from .._running.workers import Subprocess, finish
from .._sampler import BossSampler, Bounds

_SAME_NOISE = np.random.SeedSequence(0)  # for a backend that takes an rng


def _result(backend: Callable[[Array], Any], alpha: Array, has_gradient: bool) -> tuple[float, Any]:
    """The value, and the gradient or None."""
    given = alpha.copy()
    value = call(backend, Job(alpha, _SAME_NOISE), given)
    gradient = None
    if isinstance(value, tuple) and len(value) in (2, 3):
        if has_gradient or np.ndim(value[1]):
            value, gradient = value[:2]
        elif len(value) == 2 and isinstance(value[1], Mapping):
            value = value[0]
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise AssertionError(
            f"The backend must return a scalar, but gave {value!r:.80} at {alpha.tolist()}."
        )
    if not float(value) < math.inf:
        raise AssertionError(
            f"The backend returned {value} at {alpha.tolist()}; only -inf may be other than finite."
        )
    if not np.array_equal(given, alpha):
        raise AssertionError("The backend changed its argument. Copy alpha before changing it.")
    return float(value), gradient


def _check_gradients(sampler: BossSampler, result: Callable[[Array], tuple[float, Any]]) -> None:
    """By the sampler's own test, on short steps from a point that it has been told."""
    rng = np.random.default_rng(0)
    while (audit := Audit.of(state := sampler._state)).needs_first_check:
        start, end = audit.step(state.window(), None, rng)
        ends = tuple(start.tolist()), tuple(state.box.put_in_order(end).tolist())
        sampler._state = attrs.evolve(state, checks=(*state.checks, ends))
        value, gradient = result(np.array(ends[1]))
        with listening(lambda _: None):
            sampler.tell(ends[1], value, gradient=gradient)
        if len(sampler._state.evaluations) == len(state.evaluations):
            return
    if audit.fault:
        raise AssertionError(f"The gradients {audit.fault}.")


def check_backend(
    backend: Callable[[Array], Any],
    bounds: Bounds,
    *,
    n_points: int = 3,
    tolerance: float = 1e-6,
    seed: int = 0,
    plausible: Bounds | None = None,
    integer: Sequence[str | int] = (),
    periodic: Sequence[str | int] = (),
    log_scale: Sequence[str | int] = (),
    hard_bounds: Sequence[str | int] | Mapping[Any, str] = (),
    ordered: Sequence[str | int] | Sequence[Sequence[str | int]] = (),
    gap: float | Sequence[float] = 0.0,
    gradient: bool = False,
) -> None:
    """Raise AssertionError unless the backend is fit to be run, in about 3 n_points evaluations.

    It must return a scalar that depends on alpha, and the same one to within `tolerance` when
    called again, in another order, and in a worker process. Any gradient must agree with the
    values; `gradient` is as for `run`. The other arguments that follow `seed` are the sampler's.
    """
    kinds: dict[str, Any] = {
        "integer": integer,
        "periodic": periodic,
        "ordered": ordered,
        "gap": gap,
    }
    sampler = BossSampler(
        bounds, plausible=plausible, log_scale=log_scale, hard_bounds=hard_bounds, **kinds
    )
    box, tolerance = sampler._state.box, positive(tolerance, "tolerance")
    window, n_points = Window.start(box), whole_number(n_points, "n_points", 2)
    most_tries = n_points + 30  # for two values that differ, where most of the box has no density
    unit = sobol(most_tries, box.dimension, np.random.default_rng(seed))
    points = box.put_in_order(window.from_unit(window.sorts(unit)))
    try:
        payload = pack(backend)
    except Exception as error:
        raise AssertionError(f"The backend cannot be pickled for a worker: {error}") from error

    def result(alpha: Array) -> tuple[float, Any]:
        return _result(backend, alpha, gradient)

    results = [result(alpha) for alpha in points[:n_points]]
    while (is_constant := len({v for v, _ in results}) < 2) and len(results) < most_tries:
        results.append(result(points[len(results)]))
    points, results = points[: len(results)][-n_points:], results[-n_points:]
    first = [value for value, _ in results]
    names = box.names * (gradient or any(slopes is not None for _, slopes in results))

    def compare(i: int, value: float, fault: str) -> None:
        if not (value == first[i] or abs(value - first[i]) <= tolerance):
            raise AssertionError(
                f"The backend {fault}: {first[i]!r}, then {value!r}, at {points[i].tolist()}."
            )

    compare(-1, result(points[-1])[0], "is not repeatable (seed it, or declare noise_sd)")
    for i in (*range(n_points - 2, -1, -1), -1):
        compare(i, result(points[i])[0], "depends on the order of calls")
    worker = Subprocess(payload, {}, None)
    try:
        for i in reversed(range(n_points)):
            outcome = finish(worker, Job(points[i], _SAME_NOISE, gradient_in=names))
            if outcome.logpost is None:
                raise AssertionError(f"The backend fails in a worker process: {outcome.message}")
            compare(
                i,
                outcome.logpost,
                "differs in a fresh worker, so it depends on earlier calls or on global state",
            )
    finally:
        worker.close()
    if is_constant:
        raise AssertionError(
            f"The backend gave {first[0]} at all of {most_tries} points. It must depend on alpha, "
            f"and be finite in much of the box."
        )
    best = int(np.argmax(first))
    try:
        sampler.tell(points[best], first[best], gradient=results[best][1])
    except (TypeError, ValueError) as error:
        raise AssertionError(f"The backend's {error}") from error
    _check_gradients(sampler, result)
