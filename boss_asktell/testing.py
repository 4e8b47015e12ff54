"""Test your own loop or backend. It needs the `testing` extra, which is Hypothesis."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import attrs
import cloudpickle
import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from ._base.checks import as_floats, optional_import, positive, whole_number
from ._base.cube import sobol
from ._base.pickling import Saved
from ._base.types import Array
from ._history.box import Box
from ._running.workers import Subprocess, finish
from ._sampler import Bounds

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

__all__ = ["KnownPosterior", "boxes", "check_backend", "posteriors"]


@attrs.frozen(eq=False, slots=False)
class KnownPosterior(Saved):
    """Independent Gaussians cut to a box, with a known evidence and mean. Call it for `logpost`."""

    bounds: list[tuple[float, float]]
    centre: Array
    scale: Array
    log_evidence: float

    @property
    def _distribution(self) -> Any:
        low, high = (np.array(self.bounds).T - self.centre) / self.scale
        return stats.truncnorm(low, high, self.centre, self.scale)

    @property
    def mean(self) -> Array:
        """(d,)"""
        return np.asarray(self._distribution.mean())

    @property
    def sd(self) -> Array:
        """(d,)"""
        return np.asarray(self._distribution.std())

    def __call__(self, alpha: ArrayLike) -> float:
        return float(self._distribution.logpdf(as_floats(alpha, "alpha")).sum()) + self.log_evidence


def boxes(max_dimension: int = 3) -> SearchStrategy[list[tuple[float, float]]]:
    """Bounds for a `BossSampler`, with widths from 1e-6 to 1e6, at up to 1,000 widths from 0."""
    st = optional_import("hypothesis.strategies", "testing")
    sides = st.tuples(st.floats(-1e3, 1e3), st.floats(-6, 6))
    pairs = sides.map(lambda side: (side[0] * 10 ** side[1], (side[0] + 1) * 10 ** side[1]))
    return st.lists(pairs, min_size=1, max_size=whole_number(max_dimension, "max_dimension"))


def posteriors(max_dimension: int = 3) -> SearchStrategy[KnownPosterior]:
    """Posteriors in such boxes: anywhere in the box, and from a hundredth to half of it wide."""
    st = optional_import("hypothesis.strategies", "testing")

    def within(bounds: list[tuple[float, float]]) -> Any:
        centres = st.tuples(*(st.floats(low, high) for low, high in bounds)).map(np.array)
        scales = st.tuples(
            *(st.floats((high - low) / 100, (high - low) / 2) for low, high in bounds)
        ).map(np.array)
        return st.builds(KnownPosterior, st.just(bounds), centres, scales, st.floats(-1e4, 1e4))

    return boxes(max_dimension).flatmap(within)


def _scalar(backend: Callable[[Array], Any], alpha: Array) -> float:
    given = alpha.copy()
    value = backend(given)
    if isinstance(value, tuple) and len(value) == 2 and isinstance(value[1], dict):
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
    return float(value)


def check_backend(
    backend: Callable[[Array], Any],
    bounds: Bounds,
    *,
    n_points: int = 3,
    tolerance: float = 1e-6,
    seed: int = 0,
) -> None:
    """Raise AssertionError unless the backend is fit to be run, in 3 n_points + 1 evaluations.

    It must return a scalar, and the same one to within `tolerance` when called again, in another
    order, and in a worker process.
    """
    box, tolerance = Box.parse(bounds), positive(tolerance, "tolerance")
    points = box.from_unit(
        sobol(whole_number(n_points, "n_points", 2), box.dimension, np.random.default_rng(seed))
    )
    try:
        payload = cloudpickle.dumps(backend)
    except Exception as error:
        raise AssertionError(f"The backend cannot be pickled for a worker: {error}") from error
    first = [_scalar(backend, alpha) for alpha in points]

    def compare(i: int, value: float, fault: str) -> None:
        if not (value == first[i] or abs(value - first[i]) <= tolerance):
            raise AssertionError(
                f"The backend {fault}: {first[i]!r}, then {value!r}, at {points[i].tolist()}."
            )

    compare(-1, _scalar(backend, points[-1]), "is not repeatable (seed it, or declare noise_sd)")
    for i in (*range(n_points - 2, -1, -1), -1):
        compare(i, _scalar(backend, points[i]), "depends on the order of calls")
    worker = Subprocess(payload, {}, None)
    try:
        for i in reversed(range(n_points)):
            outcome = finish(worker, points[i])
            if outcome.logpost is None:
                raise AssertionError(f"The backend fails in a worker process: {outcome.message}")
            compare(
                i,
                outcome.logpost,
                "differs in a fresh worker, so it depends on earlier calls or on global state",
            )
    finally:
        worker.close()
