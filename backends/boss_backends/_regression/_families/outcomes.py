"""Which of two labels is the event."""

from __future__ import annotations

from typing import Any

from .._columns.column import Column

_PAIRS = (({"no", "n"}, {"yes", "y"}), ({"false", "f"}, {"true", "t"}), ({"0"}, {"1"}))
_NO, _YES = (set().union(*words) for words in zip(*_PAIRS, strict=True))


def yeses(column: Column) -> list[Any] | None:
    """The labels that say yes, if all say yes or no. "N" and "F" are not two ways to say no."""
    words = {label: str(label).strip().casefold() for label in column.present}
    found = set(words.values())
    is_one_pair = any(found <= no | yes for no, yes in _PAIRS)
    is_opposed = len(found) == 2 and len(found & _YES) == len(found & _NO) == 1
    if is_one_pair or is_opposed:
        return [label for label, word in words.items() if word in _YES]
    return None


def successes(column: Column) -> list[Any]:
    """Those that say yes; or else the second of two."""
    if (found := yeses(column)) is not None:
        return found
    if len(present := column.present) != 2:
        raise ValueError(
            f"it is text with {len(present)} values, such as {list(present[:5])}. Make it numbers, "
            "or compare it with one. If they have an order, use family='ordinal'."
        )
    return [present[1]]
