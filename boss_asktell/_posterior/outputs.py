"""The posterior of the extras, which are interpolated between the evaluations that gave them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property

import attrs
import numpy as np
from scipy.spatial import KDTree

from .._base.doubts import Doubt, issue
from .._base.memory import require_memory
from .._base.sample import WeightedSample
from .._base.types import Array, Indices, Mask
from .._history.extras import as_numbers
from .._history.observations import Observations
from .._history.state import State
from .interpolation import Interpolant

_FOLLOWED = 0.1  # the largest error in predicting a point that is left out, in posterior SDs


@attrs.frozen(eq=False)
class _Output:
    shape: tuple[int, ...]
    by_mode: list[Interpolant]
    doubts: list[Doubt]


@attrs.frozen(eq=False, slots=False)
class Outputs:
    """Each mode has its own interpolant, since an output may differ in any way between modes."""

    state: State
    data: Observations
    sample: WeightedSample
    basins: Indices
    _fitted: dict[str, _Output] = attrs.field(factory=dict, init=False)

    @cached_property
    def names(self) -> dict[str, str]:
        """The key of each numeric extra, by the name that it has among the draws."""
        found: dict[str, str] = {}
        for key in dict.fromkeys(key for extras in self._extras for key in extras):
            if key != "noise_sd" and any(as_numbers(e.get(key)) is not None for e in self._extras):
                name = key
                while name in found or name in self.state.box.names:
                    name += "_"
                found[name] = key
        return found

    @property
    def largest(self) -> int:
        """The most values in one extra, at the highest evaluation."""
        top = self._extras[int(np.argmax(self.data.values))]
        return max((v.size for v in map(as_numbers, top.values()) if v is not None), default=0)

    @cached_property
    def _extras(self) -> list[dict[str, object]]:
        return [self.state.evaluations[int(i)].extras for i in self.data.order]

    @cached_property
    def _modes(self) -> tuple[KDTree, Indices]:
        """The sample's points that have mass, and the mode of each, counted from 0."""
        held = self.sample.weights > 1e-12
        return KDTree(self.sample.points[held]), np.unique(self.basins[held], return_inverse=True)[
            1
        ]

    def _moments(self) -> Iterator[tuple[float, Array, Array]]:
        """The mass, the mean and the covariance of each mode."""
        (tree, labels), weights = self._modes, self.sample.weights[self.sample.weights > 1e-12]
        for label in range(labels.max() + 1):
            points, own = tree.data[labels == label], weights[labels == label]
            shape = np.atleast_2d(np.cov(points.T, aweights=own, ddof=0))
            shape += np.diag(self.data.cell_widths**2 / 12 + 1e-10 * shape.diagonal() + 1e-28)
            yield float(own.sum()), own @ points / own.sum(), shape

    def _fit(self, name: str) -> _Output:
        given = [as_numbers(extras.get(self.names[name])) for extras in self._extras]
        highest = np.argsort(-self.data.values, kind="stable")
        shapes = [value.shape for i in highest if (value := given[i]) is not None]
        shape = Counter(shapes[:10]).most_common(1)[0][0]
        usable = np.array(
            [v is not None and v.shape == shape and np.isfinite(v).all() for v in given]
        )
        if usable.sum() < 2 or 0 in shape:
            finding = "The extra {about} is left out, as under two evaluations gave finite numbers."
            return _Output(shape, [], [Doubt("output", finding, "", [name])])
        values = np.array([v for v, kept in zip(given, usable, strict=True) if kept], dtype=float)
        points, depths = self.data.points[usable], -self.data.values[usable]
        masses, fits = [], []
        for mass, mean, covariance in self._moments():
            offsets = points - mean
            nearness = np.einsum("ij,ji->i", offsets, np.linalg.solve(covariance, offsets.T))
            own = depths[np.argsort(nearness)[: len(mean) + 2]].min() if mass < 0.99 else 0.0
            flat = values.reshape(len(values), -1)
            fits.append(
                Interpolant.fit(points, np.maximum(depths - own, 0), flat, mean, covariance)
            )
            masses.append(mass)
        return _Output(shape, fits, self._doubts(name, fits, np.array(masses), usable))

    def _doubts(
        self, name: str, fits: list[Interpolant], masses: Array, usable: Mask
    ) -> list[Doubt]:
        few = self.sample.thinned(self.sample.weights, 300, np.random.default_rng(0))
        drawn = self._interpolated(fits, few.points)
        sds = np.sqrt(few.weights @ (drawn - few.weights @ drawn) ** 2)
        errors = np.sqrt(masses @ np.array([fit.errors for fit in fits]) ** 2)
        relative = errors / (sds + 1e-9 * np.abs(drawn).max(axis=0) + 1e-300)
        found = []
        if (missed := ~(relative <= _FOLLOWED)).any():
            where = f", in {missed.sum():,} of its {len(missed):,} values" * (len(missed) > 1)
            finding = (
                "The extra {about} cannot be followed between the evaluations: one that is left "
                "out "
                f"is missed by {min(np.nan_to_num(relative, nan=99).max(), 99):.2g} posterior "
                f"SDs{where}. It may "
                "jump or be noisy, and its draws may be too smooth and too narrow."
            )
            mend = "Return a smooth quantity and derive this from it, or evaluate more points."
            found.append(Doubt("output", finding, mend, [name]))
        near = self.data.values > -self.data.dimension - 4
        if n_lacking := int(np.sum(near & ~usable)):
            finding = (
                f"The extra {{about}} is missing, not finite or of another shape at {n_lacking} of "
                f"the {near.sum()} evaluations near the top. It is interpolated across those."
            )
            found.append(Doubt("output", finding, "", [name]))
        return found

    def _interpolated(self, fits: list[Interpolant], unit: Array) -> Array:
        if len(fits) == 1:
            return fits[0](unit)
        tree, labels = self._modes
        modes, found = labels[tree.query(unit)[1]], np.empty((len(unit), len(fits[0].level)))
        for mode, fit in enumerate(fits):
            found[modes == mode] = fit(unit[modes == mode])
        return found

    def at(self, name: str, unit: Array) -> Array | None:
        """(n, ...) at points of the cube, with any warnings; None if it has too few values."""
        if name not in self._fitted:
            self._fitted[name] = self._fit(name)
        output = self._fitted[name]
        issue(*output.doubts, stacklevel=4)
        if not output.by_mode:
            return None
        size = 3.0 * len(unit) * np.prod(output.shape)
        require_memory(size, f"The extra {name}, at {len(unit):,} draws,", "Ask for fewer.")
        return self._interpolated(output.by_mode, unit).reshape(len(unit), *output.shape)


@attrs.frozen(eq=False)
class LazyDraws(Mapping[str, Array]):
    """An extra is interpolated, and doubted, only if a function reads it."""

    own: dict[str, Array]
    names: tuple[str, ...]
    compute: Callable[[str], Array]

    def __getitem__(self, name: str) -> Array:
        if name not in self.own and name not in self.names:
            raise KeyError(name)
        return (self.own[name] if name in self.own else self.compute(name)).copy()

    def __setitem__(self, name: str, values: Array) -> None:
        self.own[name] = values

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*self.own, *self.names]))

    def __len__(self) -> int:
        return len({*self.own, *self.names})

    def copy(self) -> LazyDraws:
        return attrs.evolve(self, own=dict(self.own))
