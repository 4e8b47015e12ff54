"""Names as people type them, and errors that say where in a formula they arose."""

from __future__ import annotations

import contextlib
import re
import unicodedata
from collections.abc import Collection, Iterator
from typing import Any

QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
NAME = r"[^\W\d][\w.]*"
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
MOST_COLUMNS = 10_000  # dense ones. Their covariance alone takes 0.8 GB, and 10 s to factorise.


class FormulaError(ValueError):
    """It already names its place in the formula."""


def composed(name: Any) -> str:
    """An accent may be typed as one character or as two."""
    return unicodedata.normalize("NFC", str(name))


def name_key(name: Any) -> str:
    """A term's or a row's name, however it is spaced or quoted."""
    return re.sub(r"[\s`]", "", composed(name))


def unused(name: str, taken: Collection[str]) -> str:
    """One of our own names, which gives way to the user's."""
    while name in taken:
        name += "_"
    return name


def unreadable(text: str, why: str) -> FormulaError:
    return FormulaError(f"formula cannot be read at {text.strip()!r:.300}: {why}.")


def within_limit(count: int, what: str, mend: str, limit: int = MOST_COLUMNS) -> int:
    """`what` has {} for the count."""
    if count > limit:
        raise ValueError(f"{what.format(f'{count:,}')}, and the limit is {limit:,}. {mend}")
    return count


@contextlib.contextmanager
def blaming(text: str) -> Iterator[None]:
    try:
        yield
    except FormulaError:
        raise
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise FormulaError(f"In the formula's {text}: {error}") from error
