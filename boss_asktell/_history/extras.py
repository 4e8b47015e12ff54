"""Further outputs of an evaluation: what they may hold, and how a checkpoint writes them."""

from __future__ import annotations

import base64
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.types import Array

MAX_VALUES, MAX_CHARACTERS = 20_000, 10_000  # at one point, and of its text and names
PACKED = "float64"  # the key of a long array's bytes
_PACKED_FROM = 1000  # numbers. As text they would take twice the room, and ten times as long.


def clean_extras(extras: Any) -> dict[str, Any]:
    """As plain Python, so that a checkpoint gives back what the sampler holds."""
    n_values = n_characters = 0

    def count(values: int, characters: int = 0) -> None:
        nonlocal n_values, n_characters
        n_values, n_characters = n_values + values, n_characters + characters
        if n_values > MAX_VALUES or n_characters > MAX_CHARACTERS:
            raise ValueError(
                f"extras exceed {MAX_VALUES:,} values, or {MAX_CHARACTERS:,} characters of text. "
                "Save large outputs to a file, and keep its name."
            )

    def plain(value: Any, depth: int = 0) -> Any:
        if isinstance(value, np.ndarray) and value.size > MAX_VALUES:
            count(value.size)
        if hasattr(value, "to_numpy") and not hasattr(value, "tolist"):  # a data frame
            value = value.to_numpy()
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, list | tuple) and depth < 4:
            if set(map(type, value)) <= {float}:
                count(max(len(value), 1))
                return list(value)
            return [plain(item, depth + 1) for item in value]
        if value is None or type(value) in (bool, int, float, str):
            count(1, len(value) if isinstance(value, str) else 0)
            return value
        raise ValueError(f"extras may hold numbers, text and arrays of them; got {value!r:.60}.")

    if not isinstance(extras, Mapping) or not all(isinstance(key, str) for key in extras):
        raise ValueError(
            "extras must map names to values, or be a list of such for a batch; got "
            f"{extras!r:.80}."
        )
    count(0, sum(map(len, extras)))
    return {str(key): plain(value) for key, value in extras.items()}


def as_numbers(value: Any) -> Array | None:
    """None unless it is a number, or a rectangular array of them."""
    try:
        found = np.array(value)
    except ValueError:
        return None
    return found if found.dtype.kind in "biuf" else None


def encoded(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if not isinstance(value, list):
        is_plain = not isinstance(value, float) or math.isfinite(value)
        return value if is_plain else {"float": repr(value)}
    numbers = as_numbers(value)
    if numbers is None or numbers.dtype.kind != "f" or numbers.size < _PACKED_FROM:
        return [encoded(item) for item in value]
    text = base64.b64encode(numbers.astype("<f8").tobytes()).decode()
    return {"shape": list(numbers.shape), PACKED: text}


def decoded(value: Any, depth: int = 0) -> Any:
    if isinstance(value, list) and depth < 5:
        return [decoded(item, depth + 1) for item in value]
    if isinstance(value, dict) and set(value) == {"shape", PACKED}:
        try:
            return np.frombuffer(base64.b64decode(value[PACKED]), "<f8").reshape(value["shape"])
        except (TypeError, ValueError) as error:
            raise ValueError(f"an array among the extras cannot be read ({error}).") from None
    is_special = value in ({"float": "nan"}, {"float": "inf"}, {"float": "-inf"})
    return float(value["float"]) if is_special else value
