"""What an `Analysis` asks of a surrogate; and the default one, which needs only the evaluations."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import attrs
import numpy as np

from .._base.cube import widest_gap
from .._base.importance import ImportanceSampler
from .._base.lines import between_knots, trace
from .._base.peaks import Peak
from .._base.sample import WeightedSample
from .._base.types import Array, LogDensity
from .._history.gradients import Audit
from .._history.observations import Observations, WarmStart
from .._history.state import State, Stream
from .._history.window import Window
from .._surrogate.ensemble import Ensemble, FittedEnsemble
from .._surrogate.paper_gp import PaperGP
from .._surrogate.surface import Surface, find_peaks
from .diagnostics import Diagnostics
from .schedule import Schedule
from .survey import Survey

REPORTED_SIZE = 20_000  # effective draws, which put an interval's end within about 0.01 SDs

Measure = Callable[[bool, Array], Array]  # `survey.measure`, given its first three arguments


class Search(Protocol):
    """What is still to be tried, given one survey."""

    def coverage(self) -> dict[str, Any]:
        """The fields of `Diagnostics` that judge the search for other modes."""

    def choose(
        self, status: Diagnostics, pending: Array, n_asked: int, rng: np.random.Generator
    ) -> Array:
        """The next point of the cube to ask."""


@attrs.frozen(eq=False, slots=False)
class Surrogate:
    """Gaussian processes. The paper's strategy and a guide each replace some of these parts."""

    state: State
    guide_fault: str = ""  # why a guide was dropped

    @cached_property
    def window(self) -> Window:
        return self.state.window()

    @cached_property
    def audit(self) -> Audit | None:
        """Of the gradients, if it takes them."""
        return Audit.of(self.state)

    @cached_property
    def observations(self) -> Observations:
        own = self.audit
        trusted = None if own is None else np.where(own.trusted, own.given, np.nan)
        return self.state.observations(self.window, trusted)

    @property
    def n_initial(self) -> int:
        """The size of the starting design."""
        return self.state.n_initial

    @property
    def is_on_trial(self) -> bool:
        """Whether it is known not to have converged, with no need to fit it."""
        return False

    def planned(self, pending: Array, rng: np.random.Generator) -> Array | None:
        """A point that it needs whatever the fit would say."""
        return None

    def proposed(self, pending: Array, rng: np.random.Generator) -> Array | None:
        """The next point, if it has a rule of its own that needs no survey."""
        return None

    @property
    def _warm_key(self) -> list[float]:
        return self.window.key + [1.0] * bool(len(self.observations.slopes.owners))

    @cached_property
    def _fitted(self) -> FittedEnsemble:
        warm, rng = self.state.warm_start, self.state.stream(Stream.FIT)
        is_stale = warm.get("window", self._warm_key) != self._warm_key
        return FittedEnsemble.fit(self.observations, {} if is_stale else warm, rng)

    @property
    def ensemble(self) -> Ensemble:
        """Whose uncertainty judges the density that is reported."""
        return self._fitted

    @property
    def surface(self) -> Surface:
        """That is reported."""
        return self.ensemble

    @property
    def warm_start(self) -> WarmStart:
        return self._fitted.warm_start | {"window": self._warm_key}

    @cached_property
    def peaks(self) -> list[Peak]:
        """Of the ensemble, highest first."""
        return find_peaks(self.ensemble.smooth, self.ensemble.observations)

    def _lattice(self, function: LogDensity, most: int) -> WeightedSample | None:
        data = self.observations
        is_small = data.is_lattice and data.cells.prod() <= most
        return WeightedSample.on_lattice(function, data.cells) if is_small else None

    def _line(
        self, function: LogDensity, rng: np.random.Generator, **options: Any
    ) -> WeightedSample:
        around = [p.point + p.root[0] * np.linspace(-5, 5, 41) for p in self.peaks]
        knots = np.unique(np.concatenate([self.observations.visited[:, 0], *around]).clip(0, 1))
        knots = np.interp(np.arange(0, len(knots) - 1, 1 / 3), np.arange(len(knots)), knots)
        return trace(function, knots, rng, grain=self.window.grains[0], **options)

    def sketch(self, measure: Measure) -> WeightedSample:
        """A few thousand points, wherever there may be mass."""
        rng, d = self.state.stream(Stream.SURVEY), self.state.box.dimension

        def hopeful(unit: Array) -> Array:
            return measure(True, unit)

        if (lattice := self._lattice(hopeful, 3000)) is not None:
            return lattice
        if d == 1:
            # A GP has no more detail than its evaluations. Any beyond that is its rounding error.
            return self._line(hopeful, rng, accuracy=0.01, n_first=128, n_most=2048)
        sampler = ImportanceSampler.around(hopeful, self.peaks, self.window.grains, rng)
        return (sampler if d == 2 else sampler.round(1024)).round(512).sample

    def in_full(self, measure: Measure) -> WeightedSample:
        """The sample by which the posterior is reported."""
        rng = self.state.stream(Stream.INTEGRAL)

        def reported(unit: Array) -> Array:
            return measure(False, unit)

        if (lattice := self._lattice(reported, 200_000)) is not None:
            return lattice
        if self.state.box.dimension == 1:
            return between_knots(self._line(reported, rng, accuracy=3e-6, n_most=2**16))
        sampler = ImportanceSampler.around(reported, self.peaks, self.window.grains, rng, 4096)
        return sampler.round(2048).round(4096).grown(REPORTED_SIZE).sample

    def prepared(self, sample: WeightedSample) -> WeightedSample:
        """The part of a sample at which the ensemble will be read again."""
        return sample

    def search(self, survey: Survey, errors: tuple[float, float]) -> Search:
        """`errors` are those of the posterior and of the log evidence, as estimated."""
        return Schedule(self.state, self.window, self._fitted, self.audit, survey, errors)


class PaperSurrogate(Surrogate):
    """Its own SD is too readily sure, so the default's Gaussian processes still judge it."""

    @cached_property
    def audit(self) -> None:
        return None

    @cached_property
    def surface(self) -> PaperGP:
        state = self.state
        assert state.strategy is not None
        return PaperGP.fit(self.observations, state.strategy, state.n_initial, state.warm_start)

    @property
    def warm_start(self) -> WarmStart:
        return self.surface.warm_start | {"window": self._warm_key}

    def proposed(self, pending: Array, rng: np.random.Generator) -> Array:
        if (point := self.surface.propose(pending, rng)) is not None:
            return point
        return widest_gap(np.vstack([self.observations.visited, pending]), rng)
