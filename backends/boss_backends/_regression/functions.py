"""What a formula may call. Those that make a term of their own only hand back their arguments."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np
from scipy import special

from boss_asktell._base.checks import positive, whole_number
from boss_asktell._base.types import Array

from .data import in_days


@attrs.frozen(eq=False)
class Factor:
    labels: Any  # (n,)
    order: tuple[Any, ...] = ()  # the levels that come first


@attrs.frozen(eq=False)
class Block:
    """Several columns with a name each."""

    values: Array  # (n, k)
    names: tuple[str, ...]


def factor(x: Any, reference: Any = None) -> Factor:
    return Factor(x, () if reference is None else (reference,))


def hinge(x: Any, knot: Any) -> Any:
    return np.maximum(x - in_days(knot), 0.0)


def step(x: Any, knot: Any) -> Any:
    return 1.0 * (x >= in_days(knot))


def harmonics(x: Any, period: float, k: int = 1) -> Block:
    multiples = range(1, whole_number(k, "k") + 1)
    angles = 2 * np.pi / positive(period, "period") * np.outer(x, multiples)
    values = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(angles), -1)
    return Block(values, tuple(f"{wave}{j}" for j in multiples for wave in ("cos", "sin")))


def center(x: Any, *, seen: Any) -> Any:
    return x - np.mean(seen)


def scale(x: Any, *, seen: Any) -> Any:
    return (x - np.mean(seen)) / np.std(seen, ddof=1)


def poly(x: Any, degree: int, *, seen: Any) -> Block:
    """Orthonormal on the data, as R's is."""
    if whole_number(degree, "degree") >= len(np.unique(seen)):
        raise ValueError("degree must be less than the number of distinct values.")
    new, old = (np.vander(scale(v, seen=seen), degree + 1, increasing=True) for v in (x, seen))
    root = np.linalg.qr(old).R
    values = new @ np.linalg.inv(root) * np.sign(root.diagonal())
    return Block(values[:, 1:], tuple(map(str, range(1, degree + 1))))


def arguments(*values: Any, **options: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    return values, options


LEARNT = (center, scale, poly)  # they are given their first argument on the data, as `seen`
FROM_NUMPY = "log log2 log10 log1p exp expm1 sqrt abs sin cos tan tanh floor ceil where pi"
FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in [*FROM_NUMPY.split(), "minimum", "maximum"]},
    **{f.__name__: f for f in (factor, hinge, step, harmonics, *LEARNT)},
    "np": np,
    "expit": special.expit,
    "logit": special.logit,
    "date": in_days,
    "C": factor,
    "I": lambda x: x,
}
