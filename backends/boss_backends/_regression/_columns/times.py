"""Dates and durations, to and from days."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from boss_asktell._base.checks import optional_import

from .column import Column, Kind

DAY, EPOCH = np.timedelta64(1, "D"), np.datetime64("1970-01-01")
_DURATION = re.compile(r"\s*(P\w+|[-+]?[\d.]+\s*(?![TQ]\d)[a-zA-Z].*)")


def pandas() -> Any:
    return optional_import("pandas", "formula")


def kind_of(value: Any) -> Kind:
    """Of a value that is written in a formula or a bound."""
    code = getattr(getattr(value, "dtype", None), "kind", "")
    if isinstance(value, str):
        return "duration" if _DURATION.fullmatch(value) else "date"
    if code == "m" or isinstance(value, datetime.timedelta):
        return "duration"
    is_date = code == "M" or isinstance(value, datetime.date) or hasattr(value, "start_time")
    return "date" if is_date else "number"


def as_stamp(value: Any) -> Any:
    """A period is its start."""
    pd = pandas()
    if not isinstance(value, str):
        return pd.Timestamp(getattr(value, "start_time", value))
    try:
        if re.fullmatch(r"\d{4}-?Q[1-4]", value):
            return pd.Period(value).start_time
        return pd.to_datetime(value, format="ISO8601")
    except ValueError:
        raise ValueError(f"{value!r} is not a date such as '2020-03-31'.") from None


@attrs.frozen
class Clock:
    """The time zones of some columns. A date that names no zone is in theirs."""

    zones: tuple[Any, ...] = ()

    @classmethod
    def of(cls, columns: Iterable[Column]) -> Clock:
        return cls(tuple({str(c.zone): c.zone for c in columns if c.kind == "date"}.values()))

    @property
    def zone(self) -> Any:
        return self.zones[0] if self.zones else None

    def days(self, value: Any) -> Any:
        """Dates, durations and text that names one, as numbers. Anything else stays as it is."""
        if (kind := kind_of(value)) == "number":
            return value
        if np.ndim(value):
            return np.array([self.days(item) for item in value])
        if kind == "duration":
            return pandas().Timedelta(value) / DAY
        if (stamp := as_stamp(value)).tzinfo is None and len(self.zones) > 1:
            raise ValueError(
                f"{value!r} could be in any of the zones {', '.join(map(str, self.zones))}. "
                "Convert the columns to one."
            )
        if stamp.tzinfo is None:
            stamp = stamp.tz_localize(self.zone, ambiguous=True, nonexistent="shift_forward")
        return (stamp.to_datetime64() - EPOCH) / DAY

    def on_the_wall(self, days: Any) -> Any:
        """As datetime64 of no zone, to the second, showing what the zone's clocks show."""
        utc = EPOCH + np.round(np.asarray(days) * 86_400).astype("timedelta64[s]")
        if self.zone is None:
            return utc
        local = pandas().DatetimeIndex(np.ravel(utc), tz="UTC").tz_convert(self.zone)
        return local.tz_localize(None).to_numpy().reshape(np.shape(utc))[()]

    def shown(self, days: Any, kind: Kind) -> Any:
        """(n,) days, as pandas holds that kind."""
        if kind == "duration":
            return pandas().to_timedelta(days, unit="D").round("us")
        if kind != "date":
            return days
        utc = pandas().DatetimeIndex(Clock().on_the_wall(days))
        return utc if self.zone is None else utc.tz_localize("UTC").tz_convert(self.zone)
