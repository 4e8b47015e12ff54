"""Numbers and tables as people read them."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence
from typing import Any


class Report(str):
    """Text that shows as itself, not as a quoted string, at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def to_precision(value: float, sd: float) -> str:
    """The value, to the second significant digit of its SD: 2020.183 if the SD is 0.012."""
    if not (math.isfinite(value) and math.isfinite(sd) and sd > 0):
        return f"{value:.6g}"
    sd = max(sd, 1e-15 * abs(value))  # a double has no more digits
    decimals = 1 - math.floor(math.log10(sd))
    if max(abs(value), sd) < 1e-4 or abs(value) >= 1e12:
        digits = math.floor(math.log10(max(abs(value), sd))) + decimals
        return f"{value:.{min(digits, 15)}e}"
    return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"


def printable(name: str) -> str:
    return name if name.isprintable() else repr(name)[1:-1]


def table(rows: Sequence[Sequence[str]], *, numeric: bool = True) -> str:
    """Aligned columns: the first to the left, the others to the right if they are numbers."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if i and numeric else cell.ljust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    )


def interval_labels(level: float) -> list[str]:
    return [f"{50 * (1 - level):.4g}%", f"{50 * (1 + level):.4g}%"]


def summary_row(
    name: str, sd: float, centres: Sequence[float], interval: Sequence[float], finest: float = 0.0
) -> list[str]:
    """An SD under `finest` earns no more digits."""
    return [
        name,
        *(to_precision(float(value), max(sd, finest)) for value in (*centres, sd, *interval)),
    ]
