"""Times to an event, under proportional hazards."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from boss_asktell._base.types import Array

from ... import lgm
from .._columns.coding import labels_of
from .._columns.column import Column
from .._priors import Scale
from .outcomes import yeses
from .protocol import Data, Family, Left, Reader, numbers


def survival(time: Column, time2: Any = None, event: Any = None, *, ties: str = "efron") -> Data:
    """With the arguments of R's Surv."""
    start, stop = (None, time) if time2 is None or event is None else (time, time2)
    status = time2 if event is None else event
    if not all(isinstance(v, Column | None) for v in (stop, status)):
        raise ValueError("write Surv(time, event) or Surv(start, stop, event), with columns.")
    entry = None if start is None else numbers(start, "start")
    return {"time": numbers(stop, "time"), "start": entry, "event": status, "ties": ties}


def strata(group: Column, *others: Column) -> Data:
    return {"strata": [group, *others]}


def _event_labels(status: Column) -> list[Any]:
    if (events := yeses(status)) is not None:
        return events
    if set(status.present) != {1, 2}:  # R's other coding, where 2 is an event
        raise ValueError("say which rows are events, as in Surv(time, status == 'dead').")
    return [2]


def events_of(left: Left, status: Column | None) -> Any:
    if status is None:
        return 1
    events = left.chosen("events", lambda: _event_labels(status))
    return np.array([label in events for label in status.labels], dtype=float)


class CoxFamily(Family):
    name, is_relative, links = "cox", True, ("log",)
    forms: ClassVar[Mapping[str, Reader]] = {"Surv": survival}
    on_right: ClassVar[Mapping[str, Reader]] = {"strata": strata}

    def read(self, response: Column) -> Data:
        raise ValueError("family='cox' goes with Surv(time, event).")

    def strata(self, data: Data) -> Sequence[Any] | None:
        return labels_of(data["strata"]) if "strata" in data else None

    def scale(self, data: Data, offsets: Sequence[Array]) -> Scale:
        return Scale()

    def likelihood(self, data: Data, priors: Mapping[str, Any]) -> lgm.Likelihood:
        read: Data = {"event": events_of(self._left, data["event"]), "strata": self.strata(data)}
        return lgm.Cox(**data | read)

    def observed(self, likelihood: Any) -> None:
        return None
