"""Any data frame, as one of pandas that has lost nothing on the way."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from boss_asktell._base.derived import nearest
from boss_asktell._base.labels import warn_of_indexes

from ...lgm._levels import in_order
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


def from_arrow(values: Any, *, has_levels: bool = False) -> Any:
    """A dictionary lists its labels as the rows met them, unless it `has_levels` from pandas."""
    series = values.to_pandas(integer_object_nulls=True)
    if hasattr(series, "cat") and not (series.cat.ordered or has_levels):
        return series.cat.reorder_categories(list(in_order(series.cat.categories)))
    return series


def _of_table(table: Any, names: Collection[str]) -> Any:
    """From pyarrow. The index that pandas saved is a column here, and stays the index too."""
    saved = table.schema.pandas_metadata or {}
    declared = {
        c["field_name"] for c in saved.get("columns", ()) if c["pandas_type"] == "categorical"
    }
    labels = [name for name in saved.get("index_columns", ()) if name in table.column_names]
    index = table.select(labels).to_pandas().index
    found = [
        from_arrow(table.column(i), has_levels=name in declared).rename(name)
        for i, name in enumerate(table.column_names)
        if composed(name) in names
    ]
    frame = pandas().concat(found, axis=1) if found else pandas().DataFrame(index=range(len(table)))
    return frame.set_axis(index) if len(index) == len(frame) else frame


def _held(values: Any) -> Any:
    """One column, with no index to align by."""
    if _library(values) == "polars":
        return _from_polars(values)
    if _library(values) == "pyarrow":
        return from_arrow(values).array
    if isinstance(values, list | tuple) and any(
        isinstance(v, int) and abs(v) > LARGEST_EXACT for v in values
    ):
        return objects(values)
    return getattr(values, "array", values)


def _readable(data: Any, argument: str) -> Any:
    """As a mapping of columns, a table of pyarrow's, or a frame of pandas'."""
    if _library(data) == "polars" and hasattr(data, "get_columns"):
        return {series.name: series for series in data.get_columns()}
    if isinstance(data, Mapping | pandas().DataFrame) or (
        _library(data) == "pyarrow" and hasattr(data, "column_names")
    ):
        return data
    if not isinstance(found := getattr(data, "to_pandas", lambda: None)(), pandas().DataFrame):
        raise TypeError(
            f"{argument} must be a DataFrame, or map names to columns; got {type(data).__name__}."
        )
    return found


def column_names(data: Any, argument: str) -> tuple[list[str], list[str]]:
    """Of its columns, and of its index. No value is read."""
    data = _readable(data, argument)
    if _library(data) == "pyarrow":
        labels = (data.schema.pandas_metadata or {}).get("index_columns", ())
        own = [name for name in data.column_names if name not in labels]
        labels = [name for name in data.column_names if name in labels]
    else:
        own, labels = list(data), () if isinstance(data, Mapping) else data.index.names
    own = list(map(composed, own))
    return own, [composed(v) for v in labels if isinstance(v, str) and composed(v) not in own]


def as_frame(data: Any, argument: str, names: Collection[str]) -> Any:
    """With those of its columns, as far as it has them. The others are never read."""
    pd, data = pandas(), _readable(data, argument)
    own, labels = column_names(data, argument)
    if _library(data) == "pyarrow":
        frame = _of_table(data, names)
    elif isinstance(data, Mapping):
        used = {key: values for key, values in data.items() if composed(key) in names}
        warn_of_indexes(**{f"{argument}[{key!r}]": values for key, values in used.items()})
        n_rows = next(
            (len(v) for v in data.values() if not isinstance(v, str) and hasattr(v, "__len__")), 0
        )
        is_sized = any(np.iterable(v) and not isinstance(v, str) for v in used.values())
        columns = {key: _held(values) for key, values in used.items()}
        frame = pd.DataFrame(columns, index=None if is_sized else range(n_rows))
    else:
        levels = {v: data.index.get_level_values(v) for v in labels if v in names}
        frame = data.loc[:, [name in names for name in own]].assign(**levels)
    if not len(frame):
        raise ValueError(f"{argument} has no rows.")
    frame = frame.set_axis(list(map(composed, frame.columns)), axis=1)
    frame.attrs = {"names": own}
    return frame


def select(frame: Any, names: Collection[str], argument: str) -> dict[str, Any]:
    """Those columns, in the frame's order."""
    for name in names:
        if name not in frame.columns:
            hint = nearest(name, frame.attrs.get("names", frame.columns))
            raise ValueError(f"{argument} has no column {name!r}. {hint}")
        if list(frame.columns).count(name) > 1:
            raise ValueError(f"{argument} has two columns named {name!r}. Rename one.")
    return {name: frame[name] for name in frame.columns if name in names}
