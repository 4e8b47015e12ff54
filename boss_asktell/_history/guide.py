"""The user's cheap approximation to the log posterior, and the checks on what it returns."""

from __future__ import annotations

import types
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import attrs
import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import as_floats
from .._base.types import Array


class GuideError(ValueError):
    """Its message completes "The guide ..."."""


@runtime_checkable
class Earlier(Protocol):
    """The `Posterior` of an earlier run."""

    @property
    def names(self) -> tuple[str, ...]: ...

    def logpdf(self, points: ArrayLike) -> Array: ...

    def predict(self, points: ArrayLike) -> tuple[Array, Array]: ...


@attrs.frozen(eq=False)
class CheckedGuide:
    function: Callable[[Array], Any]
    earlier: Earlier | None = None  # if that is its logpdf
    maps: dict[Any, Any] = attrs.Factory(dict)  # of it, which take too long to make at each ask

    @classmethod
    def of(cls, given: Any, names: tuple[str, ...]) -> CheckedGuide | None:
        is_logpdf = getattr(given, "__name__", "") == "logpdf"
        earlier = getattr(given, "__self__", None) if is_logpdf else given
        if isinstance(earlier, Earlier):
            is_reordered = earlier.names != names and set(earlier.names) == set(names)
            if not is_logpdf and (len(earlier.names) != len(names) or is_reordered):
                raise ValueError(
                    f"guide is a posterior of {list(earlier.names)}, but the parameters are "
                    f"{list(names)}. Give the same ones, in the same order."
                )
            return cls(earlier.logpdf, earlier)
        if not (given is None or callable(given)):
            raise TypeError(
                "guide must be a function from (m, d) points to their (m,) approximate log "
                f"posteriors, or an earlier Posterior; got {type(given).__name__}."
            )
        return None if given is None else cls(given)

    def sds(self, points: Array) -> Array:
        """(m,): how unsure of itself it is. Only an earlier posterior knows."""
        found = np.zeros(len(points))
        if self.earlier is not None and len(points):
            inside = np.isfinite(self.earlier.logpdf(points))
            if inside.any():
                found[inside] = self.earlier.predict(points[inside])[1]
        return found

    def __call__(self, points: Array) -> Array:
        batch = 8192  # points a call, which bounds the memory of a guide that is linear in them
        parts = [self._checked(points[i : i + batch]) for i in range(0, len(points), batch)]
        return np.concatenate([np.empty(0), *parts])

    def _checked(self, points: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                values = as_floats(self.function(points.copy()), "its result")
        except Exception as error:
            raise GuideError(f"raised {type(error).__name__}: {error}") from error
        if (
            values.shape not in ((len(points),), (len(points), 1))
            and not values.size == len(points) == 1
        ):
            raise GuideError(
                f"returned shape {values.shape} for points of shape {points.shape}, and must "
                "return one value a point"
            )
        values = values.ravel()
        if (bad := ~(values < np.inf)).any():
            shown = "NaN" if np.isnan(values[bad][0]) else "inf"
            raise GuideError(
                f"is {shown} at alpha = {points[bad][0].tolist()}, where zero density is -inf"
            )
        zero = -1e100  # a lower value stands for -inf
        return np.where(values < zero, -np.inf, values)

    def knots(self) -> dict[int, Array]:
        """By axis, values with one on every lobe. Only our own guides know them."""
        return dict(getattr(self.function, "_knots", {}))

    def pickled(self) -> Any:
        """A lambda goes by value, so that a guided sampler pickles like any other."""
        is_function = isinstance(self.function, types.FunctionType)
        return cloudpickle.dumps(self.function) if is_function else self.function

    @classmethod
    def unpickled(cls, saved: Any, names: tuple[str, ...]) -> CheckedGuide | None:
        return cls.of(cloudpickle.loads(saved) if isinstance(saved, bytes) else saved, names)
