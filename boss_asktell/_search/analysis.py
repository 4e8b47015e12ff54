"""All that is derived from one history, each part made once and only when needed."""

from __future__ import annotations

import functools
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from .._base.peaks import Peak, climb, distinct
from .._base.sample import WeightedSample
from .._base.types import Array, LogDensity
from .._base.weights import normalised
from .._history.box import SIDES
from .._history.observations import Observations
from .._history.state import State, Stream
from .._history.window import Window
from .._surrogate.support import without_sentinels
from .diagnostics import Diagnostics
from .errors import (
    edge_masses,
    hindsight,
    is_staircase,
    least_in_bulk,
    plausible_errors,
    unresolved_error,
    untold_cells,
)
from .guided import surrogate_of
from .noise import noisiness
from .schedule import least_to_converge
from .surrogate import Measure, Search, Surrogate
from .survey import Survey, ceiling_of, measure

_ASKS_A_SAMPLE = 4  # once a sketch has passed. The full sample takes as long as several asks.


@attrs.frozen(eq=False)
class Verdict:
    """On one survey."""

    survey: Survey
    search: Search
    diagnostics: Diagnostics


@attrs.frozen(eq=False)
class Analysis:
    """A quick sketch of the surrogate decides most asks. A stop is judged on the full `sample`."""

    state: State
    interpolant: LogDensity | None = None  # to report in place of the surrogate

    @cached_property
    def surrogate(self) -> Surrogate:
        return surrogate_of(self.state)

    @property
    def window(self) -> Window:
        return self.surrogate.window

    @property
    def observations(self) -> Observations:
        return self.surrogate.observations

    @property
    def log_density(self) -> LogDensity:
        """That is reported."""
        return self.interpolant or self.surrogate.surface.log_density

    def gradient_check(self, rng: np.random.Generator) -> tuple[Array, Array] | None:
        """The ends of a step that tests the gradients, if one is due."""
        if (audit := self.surrogate.audit) is None:
            return None
        if audit.needs_first_check:
            return audit.step(self.window, None, rng)
        if (
            audit.needs_last_check
            and self.has_enough
            and self._sketched.diagnostics.has_unchecked_slopes
        ):
            return audit.step(self.window, self.surrogate.peaks[0].root, rng)
        return None

    @property
    def _is_complete(self) -> bool:
        """Whether every point of a lattice has its value, with no noise."""
        told = {e.point for e in self.state.evaluations if e.logpost is not None and not e.noise_sd}
        return len(told) >= self.state.box.n_points

    @property
    def least_data(self) -> int:
        return 1 if self._is_complete else self.state.box.dimension + 1

    @cached_property
    def n_usable(self) -> int:
        return len(without_sentinels(self.observations).values)

    @property
    def has_enough(self) -> bool:
        return self.n_usable >= self.least_data

    @cached_property
    def _ceiling(self) -> float:
        return ceiling_of(self.surrogate.ensemble, self.surrogate.peaks)

    @property
    def _measure(self) -> Measure:
        ensemble = self.surrogate.ensemble
        is_own = self.interpolant is None and self.surrogate.surface is ensemble
        return functools.partial(
            measure, ensemble, self._ceiling, None if is_own else self.log_density
        )

    @cached_property
    def sample(self) -> WeightedSample:
        """By which the posterior is reported."""
        return self.surrogate.in_full(self._measure)

    @cached_property
    def peaks(self) -> list[Peak]:
        """The surrogate's, and any higher one that the sample finds."""
        known, sample, function = self.surrogate.peaks, self.sample, self.surrogate.surface.smooth
        if not sample.values.max() > self._ceiling + 1:
            return known
        top = climb(function, sample.points[np.argmax(sample.values)], root=known[0].root)
        return distinct(
            function, [attrs.evolve(top, point=self.observations.snap(top.point)), *known]
        )

    @cached_property
    def _sketched(self) -> Verdict:
        return self._judged(self.surrogate.sketch(self._measure), self.surrogate.peaks)

    @cached_property
    def _in_full(self) -> Verdict:
        """A few thousand points of the sample stand for it, wherever it has mass or uncertainty."""
        sample, rng = self.sample, self.state.stream(Stream.SURVEY)
        if len(sample.values) > 3000:
            whole = Survey(sample, self.peaks, self._ceiling)
            chances = (
                sample.tempered(0.5) + whole.masses + normalised(whole.log_range + whole.log_room)
            )
            sample = sample.thinned(chances, 3000, rng)
        return self._judged(self.surrogate.prepared(sample), self.peaks)

    @property
    def _of_inputs(self) -> dict[str, Any]:
        state, surrogate = self.state, self.surrogate
        return {
            "tolerance": state.tolerance,
            "n_evaluations": self.n_usable,
            "is_guided": state.guide is not None and not surrogate.guide_fault,
            "guide_fault": surrogate.guide_fault,
            "lacks_guide": state.is_guided and state.guide is None and not surrogate.guide_fault,
            "gradient_fault": surrogate.audit.fault if surrogate.audit else "",
            "noise_sd": (surrogate.ensemble if self.has_enough else self).observations.noise_sd,
            "dimension": state.box.dimension,
        }

    def _judged(self, sample: WeightedSample, peaks: list[Peak]) -> Verdict:
        state, ensemble, data = self.state, self.surrogate.ensemble, self.observations
        survey = Survey(attrs.evolve(sample, points=data.snap(sample.points)), peaks, self._ceiling)
        noise = noisiness(ensemble.observations.noise_sd, state.tolerance)
        errors = plausible_errors(ensemble, survey, noise, state.stream(Stream.ERRORS))
        search = self.surrogate.search(survey, errors)
        edges = edge_masses(survey, data.cell_widths) * self.window.cut
        axis, side = np.unravel_index(np.argmax(edges), edges.shape)
        (moved, shifted), min_in_bulk = hindsight(ensemble, survey), least_in_bulk(ensemble, survey)
        if data.is_lattice:  # mass that is told exactly needs no test
            moved = min(moved, untold := float(untold_cells(ensemble, survey)[1].sum()))
            min_in_bulk = 1 if untold < state.tolerance else min_in_bulk
        found = Diagnostics(
            distance_error=errors[0],
            evidence_error=errors[1],
            prediction_error=moved,
            flat=state.is_flat,
            measured_noise=ensemble.measured_noise,
            staircase=is_staircase(ensemble.observations),
            bound_mass=float(edges.max()),
            bound=f"the {SIDES[side]} bound of {state.box.names[axis]}",
            n_in_bulk=int(np.sum(ensemble.observations.values >= survey.bulk_level)),
            min_in_bulk=min_in_bulk,
            **search.coverage(),
            **self._of_inputs,
        )
        if found.open_tails:  # an endless plain is hard to foresee, but that is no noise
            found = attrs.evolve(found, measured_noise=0.0)
        if self._is_complete:
            settled = "distance_error", "evidence_error", "prediction_error", "n_leads"
            exact: dict[str, Any] = dict.fromkeys([*settled, "min_in_bulk", "hiding_width"], 0)
            found = attrs.evolve(found, min_evaluations=1, **exact)
        if not found.resolved:
            found = attrs.evolve(found, evidence_error=unresolved_error(found, shifted))
        return Verdict(survey, search, found)

    @property
    def converged(self) -> bool:
        return not self.surrogate.is_on_trial and self.diagnostics.converged

    @cached_property
    def diagnostics(self) -> Diagnostics:
        if not self.has_enough:
            least = least_to_converge(self.state.box.dimension)
            return Diagnostics(min_evaluations=least, **self._of_inputs)
        sketched = self._sketched.diagnostics
        return self._in_full.diagnostics if sketched.converged else sketched

    def propose(self, pending: Array, n_asked: int, rng: np.random.Generator) -> Array:
        if (point := self.surrogate.proposed(pending, rng)) is not None:
            return point
        verdict = self._sketched
        if verdict.diagnostics.converged and n_asked % _ASKS_A_SAMPLE == 0:
            verdict = self._in_full
        return verdict.search.choose(verdict.diagnostics, pending, n_asked, rng)
