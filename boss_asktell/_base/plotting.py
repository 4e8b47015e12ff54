"""What all plots share. Matplotlib is imported only to draw."""

from __future__ import annotations

from typing import Any

from .checks import optional_import


def pyplot() -> Any:
    return optional_import("matplotlib.pyplot", "plot")


def axes_or_new(ax: Any) -> Any:
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def literal(text: str) -> str:
    """Keep Matplotlib from reading a name as mathematics."""
    return text.replace("$", r"\$")
