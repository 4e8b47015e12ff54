"""Type aliases."""

from __future__ import annotations

from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]
Seed = int | np.random.Generator | None
LogDensity = Callable[[Array], Array]

P = ParamSpec("P")
T = TypeVar("T")
