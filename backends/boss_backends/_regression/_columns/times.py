"""Dates and durations, to and from days."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from boss_asktell._base.checks import optional_import

from .._language.expression import Expression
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


def to_microseconds(days: Any) -> Any:
    """A float holds a date to a third of one, so a difference may miss a whole hour by that."""
    return np.round(days * 86_400e6) / 86_400e6


def as_duration(value: Any) -> Any:
    if isinstance(value, str) and re.match(r"\s*P[^T]*[YM]", value):  # pandas would read minutes
        raise ValueError(
            f"{value!r} has months or years, which have no fixed length. Write it in days, as in "
            f"'182D'."
        )
    return pandas().Timedelta(value)


def as_stamp(value: Any, quarters: str | None = None) -> Any:
    """A period is its start. Years and quarters are fiscal ones, if `quarters` says so."""
    pd = pandas()
    if not isinstance(value, str):
        return pd.Timestamp(getattr(value, "start_time", value))
    try:
        if re.fullmatch(r"\d{4}-?Q[1-4]", value):
            return pd.Period(value, quarters).start_time
        if quarters and re.fullmatch(r"\d{4}", value):
            return pd.Period(f"{value}Q1", quarters).start_time
        return pd.to_datetime(value, format="ISO8601")
    except ValueError:
        raise ValueError(f"{value!r} is not a date such as '2020-03-31'.") from None


@attrs.frozen
class Clock:
    """The time zones of some columns. A date that names no zone is in theirs."""

    zones: tuple[Any, ...] = ()
    quarters: str | None = None

    @classmethod
    def of(cls, columns: Iterable[Column]) -> Clock:
        dates = [column for column in columns if column.kind == "date"]
        quarters = next((column.quarters for column in dates if column.quarters), None)
        return cls(tuple({str(column.zone): column.zone for column in dates}.values()), quarters)

    @classmethod
    def within(cls, expressions: Iterable[Expression], columns: Mapping[str, Column]) -> Clock:
        """A stamp that is only read for its day is of no zone, as a day of R's is."""
        return cls.of(
            attrs.evolve(columns[name], zone=None) if name in days else columns[name]
            for e in expressions
            for days in [e.whole.columns_only_within(lambda p: p.function in ("date", "as.Date"))]
            for name in sorted(e.context)
        )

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
            return as_duration(value) / DAY
        if (stamp := as_stamp(value, self.quarters)).tzinfo is None and len(self.zones) > 1:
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
