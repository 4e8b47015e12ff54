"""Any data frame, as one of pandas that has lost nothing on the way."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from boss_asktell._base.derived import nearest
from boss_asktell._base.labels import warn_of_indexes

from .._language.names import composed
from .column import LARGEST_EXACT, objects
from .times import pandas


def _library(thing: Any) -> str:
    return type(thing).__module__.partition(".")[0]


def _from_polars(series: Any) -> Any:
    """Its own conversion needs pyarrow, and makes floats of integers if one is missing."""
    pd, dtype = pandas(), series.dtype
    if type(dtype).__name__ == "Enum":
        return pd.Categorical(series.to_list(), dtype.categories.to_list(), ordered=True)
    if type(dtype).__name__ == "Categorical":
        return pd.Categorical(series.to_list())
    if zone := getattr(dtype, "time_zone", None):
        return pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(zone)
    return (
        objects(series.to_list())
        if series.null_count() and dtype.is_integer()
        else series.to_numpy()
    )


def _held(values: Any) -> Any:
    """One column, with no index to align by."""
    if _library(values) == "polars":
        return _from_polars(values)
    if _library(values) == "pyarrow":
        return values.to_pandas(integer_object_nulls=True).array
    if isinstance(values, list | tuple) and any(
        isinstance(v, int) and abs(v) > LARGEST_EXACT for v in values
    ):
        return objects(values)
    return getattr(values, "array", values)


def as_frame(data: Any, argument: str) -> Any:
    pd = pandas()
    if _library(data) == "polars" and hasattr(data, "get_columns"):
        data = {series.name: series for series in data.get_columns()}
    if isinstance(data, Mapping):
        warn_of_indexes(**{f"{argument}[{key!r}]": values for key, values in data.items()})
        data = pd.DataFrame({key: _held(values) for key, values in data.items()})
    elif not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
        data = data.to_pandas(
            **{"integer_object_nulls": True} if _library(data) == "pyarrow" else {}
        )
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"{argument} must be a DataFrame, or map names to columns; got {type(data).__name__}."
        )
    if not len(data):
        raise ValueError(f"{argument} has no rows.")
    return data.set_axis(list(map(composed, data.columns)), axis=1)


def select(frame: Any, names: Collection[str], argument: str) -> dict[str, Any]:
    """Those columns, in the frame's order."""
    for name in names:
        if name not in frame.columns:
            raise ValueError(f"{argument} has no column {name!r}. {nearest(name, frame.columns)}")
        if list(frame.columns).count(name) > 1:
            raise ValueError(f"{argument} has two columns named {name!r}. Rename one.")
    return {name: frame[name] for name in frame.columns if name in names}
