"""A distribution of SciPy's at given parameters."""

from __future__ import annotations

import functools
from typing import Any


class Law:
    """As `family(*shapes, **named)`, which takes far longer to make than to evaluate."""

    def __init__(self, family: Any, *shapes: Any, **named: Any) -> None:
        self._family, self._shapes, self._named = family, shapes, named

    def _call(self, method: Any, *values: Any, **options: Any) -> Any:
        return method(*values, *self._shapes, **self._named, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return functools.partial(self._call, getattr(self._family, name))
