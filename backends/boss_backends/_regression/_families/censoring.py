"""y | cens(c), as in brms; and cens(c, y2) for intervals."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._columns.column import Column

_CODES: dict[Any, int] = {"left": -1, "none": 0, "right": 1, "interval": 2}
_CODES |= {code: code for code in _CODES.values()}  # which True and False equal


def cens(c: Column, y2: Any = None) -> dict[str, Any]:
    """Each row's code, and the upper end of any interval."""
    labels = [v.strip().casefold() if isinstance(v, str) else v for v in c.labels]
    if unknown := [label for label in dict.fromkeys(labels) if label not in _CODES]:
        raise ValueError(
            f"it has the code {unknown[0]!r}. Use 'left', 'none', 'right' and 'interval'; or -1, "
            "0, 1 and 2, where True is 'right'."
        )
    codes = np.array([_CODES[label] for label in labels])
    if (codes == 2).any() and y2 is None:
        raise ValueError("an 'interval' needs its upper end, as in cens(c, upper).")
    return {"cens": (codes, np.inf if y2 is None else getattr(y2, "numbers", y2))}


def ends(y: Any, codes: Any, y2: Any) -> tuple[Any, Any]:
    """Of the interval that each row's response lies in."""
    if (wrong := (codes == 2) & ~(y2 > y)).any():
        raise ValueError(
            f"the upper end of an 'interval' must be above the response; in row "
            f"{np.argmax(wrong)} it is not. Mend it, or mark the row 'none'."
        )
    return np.where(codes == -1, -np.inf, y), np.select([codes == 1, codes == 2], [np.inf, y2], y)
