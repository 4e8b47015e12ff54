"""Read a column of the data once, and read the same column of new frames in the same way."""

from __future__ import annotations

import decimal
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from boss_asktell._base.doubts import Doubt, issue
from boss_asktell._base.types import Mask

from .._language.names import composed
from .column import LARGEST_EXACT, Column, as_number, objects, of_numbers, tidy
from .frames import from_arrow
from .times import DAY, EPOCH, Clock, kind_of, pandas

_NUMBERS = ("floating", "mixed-integer-float", "decimal", "empty")
_FLAGS = {"true": True, "false": False, "1": True, "0": False}


def _as_printed(values: Any) -> Any:
    """A float32 of 0.1 is meant to be 0.1, and not the 0.10000000149 that it widens to."""
    if getattr(dtype := getattr(values.dtype, "numpy_dtype", values.dtype), "kind", "") != "f":
        return values.to_numpy(dtype=float)
    if dtype.itemsize >= 8:
        return values.to_numpy(dtype=float)
    distinct, places = np.unique(values.to_numpy(dtype=dtype), return_inverse=True)
    return distinct.astype(str).astype(float)[places]


def _are_numbers(values: Any) -> bool:
    kinds = set(map(type, values))
    return all(issubclass(k, numbers.Real | decimal.Decimal) and k is not bool for k in kinds)


def _labels(values: Any, missing: Mask | None) -> Any:
    labels = objects(map(tidy, values.tolist()))
    return labels if missing is None else np.where(missing, None, labels)


def _dates(series: Any, missing: Mask | None) -> Column:
    zones = (
        {str(z := getattr(v, "tzinfo", None)): z for v in series.dropna()}
        if series.dtype == object
        else {}
    )
    zone = next(iter(zones.values())) if len(zones) == 1 else getattr(series.dtype, "tz", None)
    utc = pandas().to_datetime(series, utc=True).dt.tz_localize(None).to_numpy()
    return Column("date", (utc - EPOCH) / DAY, missing, zone=zone)


def read(series: Any) -> Column:
    pd = pandas()
    if isinstance(series.dtype, pd.ArrowDtype):
        series = from_arrow(series.array.__arrow_array__())
    missing = absent if (absent := series.isna().to_numpy()).any() else None
    if isinstance(series.dtype, pd.CategoricalDtype):
        given = series.cat.categories
        levels = tuple(
            map(tidy, (_as_printed(given) if given.dtype.kind == "f" else given).tolist())
        )
        labels = objects([*levels, None])[series.cat.codes.to_numpy()]
        return Column("ordered" if series.cat.ordered else "factor", labels, missing, levels)
    kind = pd.api.types.infer_dtype(series.dropna())
    if kind == "period":
        periods = pd.PeriodIndex(series)
        fiscal = re.fullmatch(r"[QYA]-((?!DEC)\w{3})", periods.freqstr)
        found = _dates(pd.Series(periods.to_timestamp()), missing)
        return attrs.evolve(found, quarters=f"Q-{fiscal[1]}" if fiscal else None)
    if kind.startswith("date"):
        return _dates(series, missing)
    if kind.startswith("timedelta"):
        return Column("duration", pd.to_timedelta(series).to_numpy() / DAY, missing)
    if kind == "boolean":
        return Column("flag", series.where(~absent, False).to_numpy(dtype=bool, copy=True), missing)
    is_mixed = kind.startswith("mixed") and _are_numbers(series.dropna())
    if kind != "integer" and kind not in _NUMBERS and not is_mixed:
        return Column("factor", _labels(series, missing), missing)
    values = np.full(len(series), np.nan)
    values[~absent] = _as_printed(series[~absent])
    if kind != "floating" and (np.abs(values) >= LARGEST_EXACT).any():
        exact = (
            tidy(v) if isinstance(v, float) or v % 1 else int(v)
            for v in series.where(~absent, 0).tolist()
        )
        return of_numbers(exact, missing)
    return Column("number", values, missing)


def _spelling(label: Any) -> Any:
    number = as_number(label)
    return composed(label) if number is None else number


def matched(labels: Iterable[Any], levels: Sequence[Any]) -> dict[Any, Any]:
    """The level that each label is, or spells as text or a number; otherwise the label itself."""
    same, printed = {v: v for v in levels}, {str(v): v for v in levels}
    spelled: dict[Any, list[Any]] = {}
    for level in levels:
        spelled.setdefault(_spelling(level), []).append(level)

    def match(label: Any) -> Any:
        alike = spelled.get(_spelling(label), [])
        # Two texts such as "08" and "8" are different names.
        is_one = len(alike) == 1 and not (
            isinstance(label, str) and isinstance(alike[0], str) and as_number(label) is not None
        )
        return same.get(label, printed.get(str(label), alike[0] if is_one else label))

    return {label: match(label) for label in labels}


def merged_spellings(name: str, column: Column) -> Column:
    """8 and "8" in one column print alike, so they are one level."""
    if not column.is_factor or len(set(map(str, column.present))) == len(column.present):
        return column
    finding = "{about} holds some labels both as text and as numbers. They are taken as the same."
    issue(Doubt("spellings", finding, "Convert it to one type.", [name]))
    first = {str(label): label for label in reversed(column.present)}
    return attrs.evolve(column, values=column.mapped({v: first[str(v)] for v in column.present}))


def _as_times(like: Column, new: Column) -> Column | None:
    clock = Clock.of([like])
    if new.is_factor and all(kind_of(label) == like.kind for label in new.present):
        days = new.mapped({label: clock.days(label) for label in new.present})
        return Column(like.kind, days.astype(float), zone=like.zone)
    if new.kind == like.kind == "date" and new.zone is None and like.zone is not None:
        distinct, places = np.unique(new.values, return_inverse=True)
        shifts = clock.days(Clock().on_the_wall(distinct)) - Clock().days(
            Clock().on_the_wall(distinct)
        )
        microseconds = np.round(distinct * 86_400e6) + np.round(shifts * 86_400) * 1e6
        return Column("date", (microseconds / 86_400e6)[places], zone=like.zone)
    if new.kind == like.kind or (like.kind, new.kind) == ("duration", "number"):
        return Column(like.kind, new.values, zone=like.zone)
    return None


def _as_kind(like: Column, new: Column) -> Column | None:
    if like.kind in ("date", "duration"):
        return _as_times(like, new)
    if like.is_factor:
        labels = new.present
        if new.kind in ("date", "duration"):
            shown = Clock.of([new]).shown(np.array(labels, dtype=float), new.kind)
            levels = dict(zip(labels, matched(shown, like.present).values(), strict=True))
        else:
            levels = matched(
                labels, (*like.present, *(v for v in like.levels or () if v not in like.present))
            )
        return Column(like.kind, new.mapped(levels), levels=like.levels)
    if like.kind == "flag":
        flags = {label: _FLAGS.get(str(label).casefold()) for label in new.present}
        if None not in flags.values():
            return Column("flag", new.mapped(flags).astype(bool))
    if not new.is_factor:
        return (
            None
            if new.kind in ("date", "duration")
            else attrs.evolve(new, kind="number", values=new.numbers)
        )
    # Text that is no number may still name a new group.
    read = {v: v if (number := as_number(v)) is None else number for v in new.present}
    if all(isinstance(v, int | float) for v in read.values()):
        return of_numbers(new.mapped(read))
    return Column("factor", new.mapped(read))


def replayed(name: str, like: Column, series: Any, *, is_optional: bool = False) -> Column:
    """A column of new rows, as the data's was read."""
    if (gaps := (new := read(series)).missing) is not None:
        if not is_optional:
            raise ValueError(f"data has missing values in {name!r}. Fill in or drop such rows.")
        known = like[[0]] if gaps.all() else replayed(name, like, series[~gaps])
        return known[np.maximum(np.cumsum(~gaps) - 1, 0)].lacking(gaps)
    if str(series.dtype).lower() == "float32" and like.kind == "number":
        widened = series.to_numpy(dtype=float)
        new = attrs.evolve(new, values=np.where(np.isin(widened, like.values), widened, new.values))
    if new.kind == like.kind == "date" and new.zone is not None and like.zone is None:
        finding = "{about} has a time zone here, and had none in the data, so it is read in UTC."
        issue(Doubt("zone", finding, "Drop it with .dt.tz_localize(None).", [name]))
    if like.may_be_days and new.kind == "duration":
        new = Column("number", new.values)
    if (found := _as_kind(like, new)) is None:
        raise ValueError(f"The column {name!r} must hold {like.kind}s, as it does in the data.")
    return found
