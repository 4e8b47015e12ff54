"""log p(y | alpha) at many alphas, by adding their columns to one fit."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import attrs
import numpy as np

from boss_asktell._base.types import Array

from .moving import Addition
from .shortcuts import Sums, shortcut

Scanner = Callable[[Array], Array]  # from (m, d) alphas to log likelihoods
CELLS = 2**18  # of the columns that are held at once, which then stay in the cache
_MOST_REMEMBERED = 2**18  # values, which take 40 MB


class Scan:
    """The likelihood is taken as a quadratic in the predictor."""

    def __init__(self, addition: Addition) -> None:
        self.addition, base, moving = addition, addition.base, addition.moving
        self._shortcut = self._checked(shortcut(moving.plan, base.probes, moving.shaped), 1e-7)
        self._sketched = None
        if base.probes is None and any(moving.shaped):
            self._sketched = self._checked(shortcut(moving.plan, base.sketch, moving.shaped), 2.0)
        k = addition.map.shape[1]
        idle = base.gain(np.zeros((k, 1)), np.zeros((k, k, 1)))[0]
        here = idle if addition.alpha is None else self._gain(addition.alpha[None])[0]
        self._constant = addition.fit.log_marginal_likelihood - here
        self.level = float(self._constant + idle)  # without alpha's columns

    def _plain(self, alphas: Array) -> tuple[Array, Array]:
        own = self.addition
        size = max(CELLS // (len(own.base.residual) * len(own.map)), 1)
        pieces = (alphas[start : start + size] for start in range(0, len(alphas), size))
        pulls, grams = zip(*(own.base.sums(own.columns(piece)) for piece in pieces), strict=True)
        return np.concatenate(pulls, axis=-1), np.concatenate(grams, axis=-1)

    def _checked(self, sums: Sums | None, of_grams: float) -> Sums | None:
        """It was guessed from the spelling. `of_grams` is the relative error allowed in C'MC."""
        if sums is None:
            return None
        trials = self.addition.moving.trials
        with contextlib.suppress(MemoryError, ValueError):
            parts = zip(sums(trials), self._plain(trials), (1e-7, of_grams), strict=True)
            if all(
                a.shape == b.shape and np.abs(a - b).max() <= error * np.abs(b).max()
                for a, b, error in parts
            ):
                return sums
        return None

    def _gain(self, alphas: Array, *, roughly: bool = False) -> Array:
        sums, mapping = self._sketched if roughly else self._shortcut, self.addition.map.T
        try:
            pulls, gram = (sums or self._plain)(alphas)
        except MemoryError:  # the frequencies are too high to tabulate
            pulls, gram = self._plain(alphas)
        gram = np.tensordot(mapping, np.tensordot(mapping, gram, 1), (1, 1))
        return self.addition.base.gain(mapping @ pulls, gram, holds_noise=roughly)

    @property
    def has_sketch(self) -> bool:
        return self._sketched is not None

    def sketched(self, alphas: Array) -> Array:
        """Far quicker for a large model, but its rise above `level` is only good to a factor."""
        with np.errstate(all="ignore"):
            return possible(self.level + self._gain(alphas, roughly=True))

    def __call__(self, alphas: Array) -> Array:
        with np.errstate(all="ignore"):
            return possible(self._gain(alphas) + self._constant)


def possible(values: Array) -> Array:
    """-inf where the columns overflow."""
    return np.where(np.isfinite(values), values, -np.inf)


@attrs.frozen(eq=False)
class Remembered:
    """A dear scan that computes no value twice. Draws of steps often fall in the same stretches."""

    scan: Scanner
    _known: dict[bytes, float] = attrs.field(factory=dict, init=False)

    def __call__(self, alphas: Array) -> Array:
        if len(self._known) > _MOST_REMEMBERED:
            self._known.clear()
        keys = [alpha.tobytes() for alpha in alphas]
        if new := {key: i for i, key in enumerate(keys) if key not in self._known}:
            self._known.update(zip(new, self.scan(alphas[[*new.values()]]).tolist(), strict=True))
        return np.array([self._known[key] for key in keys])


@attrs.frozen(eq=False)
class Screened:
    """A dear scan where a rough one says that alpha could matter, and the rough one elsewhere."""

    rough: Scanner
    fine: Scanner
    level: float  # of both, without alpha's columns
    least: float  # the rise above that from which the fine one is used

    @classmethod
    def of(cls, rough: Scanner, fine: Scanner, level: float, top: Array) -> Scanner:
        """`top` is a high alpha. If even that rises little, any alpha could matter."""
        deep, factor = 12.0, 2.5  # in log units, where no mass is; and by which a rise may be short
        rise = min(scan(top[None])[0] for scan in (rough, fine)) - level
        return cls(rough, fine, level, (rise - deep) / factor) if rise > deep else fine

    def __call__(self, alphas: Array) -> Array:
        values = self.rough(alphas)
        shares = np.clip(5 * (values - self.level) / self.least - 4, 0, 1)  # so that it has no jump
        if (used := shares > 0).any():
            values[used] += shares[used] * (self.fine(alphas[used]) - values[used])
        return values
