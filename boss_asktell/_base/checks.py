"""The warning class, and the argument checks that every module shares."""

from __future__ import annotations

import importlib
import numbers
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from .pickling import PublicName
from .types import Array


class BossWarning(UserWarning, metaclass=PublicName):
    """A result is doubtful. The message says why, and what to do about it."""


def as_floats(value: Any, name: str) -> Array:
    """Copy lists, NumPy and pandas data to a float array; missing entries become NaN."""
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        if hasattr(value, "isna") and hasattr(value, "to_numpy"):
            if getattr(getattr(value, "dtype", None), "kind", "") in ("M", "m"):
                raise TypeError
            value = value.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
        if getattr(getattr(value, "dtype", None), "kind", "") in ("M", "m"):
            raise TypeError
        return np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"{name} must be real numbers in a regular shape; got {value!r:.80}. "
            "Convert text and dates to numbers first."
        ) from None


def whole_number(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}; got {value!r:.80}.")
    return int(value)


def positive(value: Any, name: str) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < np.inf
    ):
        raise ValueError(f"{name} must be a positive, finite number; got {value!r:.80}.")
    return float(value)


def not_negative(value: Any, name: str) -> float:
    zero = isinstance(value, numbers.Real) and value == 0
    return 0.0 if zero else positive(value, f"{name}, if it is not 0,")


def fraction(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1; got {value!r:.80}.")
    return float(value)


def probabilities(value: Any, name: str) -> Array:
    levels = as_floats(value, name)
    if not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(f"{name} must lie between 0 and 1; got {value!r:.80}.")
    return levels


def one_of(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r:.80}."
        )
    return value


def as_gaps(value: Any, n_chains: int) -> tuple[float, ...]:
    """`gap`: one distance, or one for each list in `ordered`."""
    gaps = as_floats(value, "gap")
    if gaps.shape not in ((), (n_chains,)) or not ((gaps >= 0) & (gaps < np.inf)).all():
        raise ValueError(
            f"gap must be a distance of 0 or more, or one for each list in ordered; got "
            f"{value!r:.80}."
        )
    if gaps.any() and not n_chains:
        raise ValueError("gap keeps ordered parameters apart. Name them in ordered= as well.")
    return tuple(np.broadcast_to(gaps, n_chains).tolist())


def as_chains(value: Any) -> list[list[Any]]:
    """`ordered`: one list of parameters, or several lists."""
    listed = list(value) if np.iterable(value) and not isinstance(value, str | set) else [value]
    is_nested = [np.iterable(item) and not isinstance(item, str) for item in listed]
    if any(isinstance(item, set) for item in listed) or (
        any(is_nested) != all(is_nested) and listed
    ):
        raise ValueError(
            f"ordered must be a list of names, or a list of such lists; got {value!r:.80}."
        )
    return list(map(list, listed)) if all(is_nested) else [listed]


def validator(check: Callable[..., Any], *arguments: Any) -> Callable[[Any, Any, Any], None]:
    """One of the checks above, for an attrs field."""

    def validate(_instance: Any, field: Any, value: Any) -> None:
        if value is not None or field.default is not None:
            check(value, field.alias, *arguments)

    return validate


def read_only(array: Any) -> Array:
    frozen = np.array(array, dtype=float)
    frozen.flags.writeable = False
    return frozen


def optional_import(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs {module.split(".")[0]}: pip install "boss-asktell[{extra}]"'
        ) from error
