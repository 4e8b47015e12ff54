"""New frames that are whole series, so that a lag or a carry-over has earlier rows to read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from .._columns.frames import as_frame, select
from .._columns.reading import replayed
from .._columns.scope import Scope
from .._columns.times import pandas
from .plan import Plan


@attrs.frozen(eq=False)
class Series:
    """One frame, or two of one length that are to be compared row by row."""

    frames: Sequence[Any]

    def rows(self, plan: Plan, names: set[str]) -> Scope:
        """Those at which the formula has a value in every frame, as for the fitted series."""
        frames = [as_frame(frame, "data", names) for frame in self.frames]
        own_past = sorted(
            plan.formula.response.columns
            & set[str]().union(*(e.columns for e in plan.formula.predictors))
        )
        for name in (name for name in own_past if name in names):
            _require_past(name, frames)
        both = pandas().concat(frames, join="inner", ignore_index=True)
        columns = {
            name: replayed(name, plan.data.columns[name], values, is_optional=True)
            for name, values in select(both, names, "data").items()
        }
        every = plan.data.new_rows(columns, len(both))
        every = attrs.evolve(every, series=np.repeat(range(len(frames)), len(frames[0])))
        lacking = plan.lacking(every, names).reshape(len(frames), -1).any(axis=0)
        for name in (name for name in own_past if name in names):
            filled = attrs.evolve(
                columns[name], missing=None, values=np.nan_to_num(columns[name].values)
            )
            known = attrs.evolve(every, columns=columns | {name: filled}, kept={})
            if (
                lost := lacking & ~plan.lacking(known, names).reshape(len(frames), -1).any(axis=0)
            ).any():
                raise ValueError(
                    f"Row {np.argmax(lost)} needs an earlier value of the response, {name}, which "
                    "is missing. Predict one step at a time, and fill each in; or model the "
                    "series with ar1(), which forecasts."
                )
        if lacking.all():
            raise ValueError("data has no row at which the formula has a value. It is too short.")
        return attrs.evolve(every, rows=np.flatnonzero(~np.tile(lacking, len(frames))), kept={})


def _require_past(name: str, frames: Sequence[Any]) -> None:
    mend = "Use carryover() or lag() of the covariates, with ar1() for the rest."
    if any(name not in frame.columns for frame in frames):
        raise ValueError(
            f"The formula needs earlier values of the response, {name}, which data lacks. Add "
            f"them, for predictions one step ahead. For a scenario, refit: {mend}"
        )
    if len(frames) > 1 and frames[0][name].equals(frames[1][name]):
        raise ValueError(
            f"The formula needs earlier values of the response, {name}, and those of the second "
            f"scenario are not known: both frames hold the same. {mend}"
        )
