"""A data frame's columns as plain arrays. Dates count in days from 1970, as in R."""

from __future__ import annotations

import datetime
import difflib
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from boss_asktell._base.checks import optional_import
from boss_asktell._base.labels import warn_of_indexes

Values = dict[str, Any]  # one array a column: numbers, booleans, datetime64, or objects

_DAY, _EPOCH = np.timedelta64(1, "D"), np.datetime64("1970-01-01")
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


def pandas() -> Any:
    return optional_import("pandas", "formula")


def composed(name: Any) -> str:
    """An accent may be typed as one character or as two."""
    return unicodedata.normalize("NFC", str(name))


def name_key(name: Any) -> str:
    """A term's or a row's name, however it is spaced or quoted."""
    return re.sub(r"[\s`]", "", composed(name))


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence on what may have been meant."""
    names = {other.casefold(): other for other in known}
    found = difflib.get_close_matches(name.casefold(), names, 1, 0)
    return f"The nearest is {names[found[0]]!r}." if found else ""


def as_frame(data: Any, argument: str) -> Any:
    pd = pandas()
    if isinstance(data, Mapping):
        warn_of_indexes(**{f"{argument}[{key!r}]": values for key, values in data.items()})
        data = pd.DataFrame({k: getattr(values, "array", values) for k, values in data.items()})
    elif not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"{argument} must be a DataFrame, or map names to columns; got {type(data).__name__}."
        )
    if not len(data):
        raise ValueError(f"{argument} has no rows.")
    return data.set_axis(list(map(composed, data.columns)), axis=1)


def select(frame: Any, names: Collection[str], argument: str) -> Any:
    for name in names:
        if name not in frame.columns:
            raise ValueError(f"{argument} has no column {name!r}. {nearest(name, frame.columns)}")
        if list(frame.columns).count(name) > 1:
            raise ValueError(f"{argument} has two columns named {name!r}. Rename one.")
    return frame[[name for name in frame.columns if name in names]]


def _plain(column: Any, *, is_date: bool) -> Any:
    pd = pandas()
    if is_date and pd.api.types.is_numeric_dtype(column):
        raise ValueError(f"The column {column.name!r} must hold dates, as it does in the data.")
    if isinstance(column.dtype, pd.CategoricalDtype) and not is_date:
        return column.to_numpy(dtype=object)
    kind = pd.api.types.infer_dtype(column)
    if is_date or kind.startswith("date"):
        iso = {"format": "ISO8601"} if kind == "string" else {}
        return pd.to_datetime(column, utc=True, **iso).dt.tz_localize(None).to_numpy()
    if kind == "period":
        return column.dt.to_timestamp().to_numpy()
    if kind.startswith("timedelta"):
        return pd.to_timedelta(column).to_numpy() / _DAY
    if kind == "boolean":
        return column.to_numpy(dtype=bool, copy=True)
    # A long identifier would lose digits as a float.
    if kind in _NUMBERS and not (kind == "integer" and column.abs().max() > 2**53):
        return column.to_numpy(dtype=float, copy=True)
    return column.to_numpy(dtype=object, copy=True)


def read_values(frame: Any, dates: Collection[str] = ()) -> Values:
    return {name: _plain(frame[name], is_date=name in dates) for name in frame.columns}


def category_orders(frame: Any) -> dict[str, tuple[Any, ...]]:
    return {
        name: tuple(column.cat.categories.tolist())
        for name, column in frame.items()
        if isinstance(column.dtype, pandas().CategoricalDtype)
    }


def is_date(value: Any) -> bool:
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    return kind == "M" or isinstance(value, datetime.date | str)


def in_days(value: Any) -> Any:
    """Dates, or text that names one, as numbers. Anything else is left as it is."""
    if isinstance(value, datetime.date | str):
        try:
            stamp = pandas().to_datetime(value, utc=True, format="ISO8601")
        except ValueError:
            raise ValueError(f"{value!r} is not a date such as '2020-03-31'.") from None
        value = stamp.tz_localize(None).to_datetime64()
    return (value - _EPOCH) / _DAY if is_date(value) else value


def as_dates(days: Any) -> Any:
    return _EPOCH + np.round(np.asarray(days) * 86_400).astype("timedelta64[s]")
