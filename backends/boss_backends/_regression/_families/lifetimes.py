"""Times to an event, as R's survreg writes them: log(time) is the predictor plus noise."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from boss_asktell._base.types import Array

from ... import lgm
from .._columns.column import Column
from .._priors import Scale, term_sd
from .cox import events_of
from .protocol import Data, Family, Left, Reader, linear_scale, numbers


def survival(time: Column, time2: Any = None, event: Any = None) -> Data:
    if time2 is not None and event is not None:
        raise ValueError(
            "this family takes Surv(time, event), with no time of entry. For an interval, write "
            "time | cens(c, upper); for late entry, use family='cox'."
        )
    if not isinstance(status := time2 if event is None else event, Column | None):
        raise ValueError("write Surv(time, event), with columns.")
    return {"y": numbers(time, "time"), "event": status}


class _LifetimeFamily(Family):
    links, mean_needs_dispersion = ("log",), True
    forms: ClassVar[Mapping[str, Reader]] = {"Surv": survival}
    kind: ClassVar[Callable[..., lgm.Likelihood]]

    @classmethod
    def claims(cls, left: Left) -> bool:
        return False

    def blank(self, n_rows: int) -> Data:
        return {"y": np.ones(n_rows)}

    def scale(self, data: Data, offsets: Sequence[Array]) -> Scale:
        self.observations(data, {})  # which refuses what has no logarithm
        return linear_scale(self.working(data), offsets, data.get("freq"))

    def working(self, data: Data) -> Array:
        return np.asarray(np.log(data["y"]))

    def priors(self, data: Data, scale: Scale) -> dict[str, tuple[str, Any]]:
        return {"sd": ("sigma", term_sd(scale))}

    def likelihood(self, data: Data, priors: Mapping[str, Any]) -> lgm.Likelihood:
        return type(self).kind(data["y"], **priors)

    def censoring(self, data: Data) -> tuple[Array, Any] | None:
        if data.get("event") is None:
            return super().censoring(data)
        if "cens" in data:
            raise ValueError("Surv() and cens() both say which rows are censored. Keep one.")
        return 1 - events_of(self._left, data["event"]), np.inf


class WeibullFamily(_LifetimeFamily):
    name, kind = "weibull", lgm.Weibull


class LogNormalFamily(_LifetimeFamily):
    name, kind = "lognormal", lgm.LogNormal
