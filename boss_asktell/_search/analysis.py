"""All that is derived from one history, each part made once and only when needed."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from .._base.cube import widest_gap
from .._base.types import Array, LogDensity
from .._history.box import SIDES
from .._history.observations import Observations, WarmStart
from .._history.state import State
from .._history.window import Window
from .._surrogate.ensemble import Ensemble
from .._surrogate.paper_gp import PaperGP
from .._surrogate.support import without_sentinels
from .._surrogate.surface import Surface
from .diagnostics import Diagnostics
from .errors import edge_masses, hindsight, is_staircase, plausible_errors, untold_cells
from .gaps import Gaps, allowed_gap
from .leads import Leads
from .schedule import Schedule
from .survey import Survey
from .tails import Tail, open_tails

_FIT, _SURVEY, _ERRORS, _GAPS, INTEGRAL, RULE, _LEADS = range(2, 9)  # streams of random numbers


@attrs.frozen(eq=False)
class Analysis:
    state: State

    def generator(self, purpose: int) -> np.random.Generator:
        return self.state.generator(purpose, len(self.state.evaluations))

    @cached_property
    def window(self) -> Window:
        return self.state.window()

    @cached_property
    def observations(self) -> Observations:
        return self.state.observations(self.window)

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
        return (
            len(without_sentinels(self.observations).values) if len(self.observations.values) else 0
        )

    @property
    def has_enough(self) -> bool:
        return self.n_usable >= self.least_data

    @cached_property
    def _ensemble(self) -> Ensemble:
        """It also judges the paper's surrogate, whose own SD is too readily sure."""
        warm, key = self.state.warm_start, self.window.key
        return Ensemble.fit(
            self.observations, warm if warm.get("window", key) == key else {}, self.generator(_FIT)
        )

    @cached_property
    def _fitted(self) -> Ensemble | PaperGP:
        state = self.state
        if state.strategy is None:
            return self._ensemble
        return PaperGP.fit(self.observations, state.strategy, state.n_initial, state.warm_start)

    @property
    def surface(self) -> Surface:
        return self._fitted

    @property
    def warm_start(self) -> WarmStart:
        return self._fitted.warm_start | {"window": self.window.key}

    @cached_property
    def _survey(self) -> Survey:
        return Survey.of(self._ensemble, self.generator(_SURVEY))

    @cached_property
    def _gaps(self) -> Gaps:
        return Gaps.of(self._ensemble, self.generator(_GAPS))

    @cached_property
    def _errors(self) -> tuple[float, float]:
        return plausible_errors(self._ensemble, self._survey, self.generator(_ERRORS))

    @cached_property
    def _leads(self) -> Leads | None:
        """None until the mass that is known has been resolved."""
        distance, evidence = self._errors
        if max(distance, evidence / 2) >= self.state.tolerance:
            return None
        mirrors = self.window.mirrors(self._survey.peaks[0].point)
        return Leads.of(
            self._ensemble,
            self._survey,
            self._gaps,
            mirrors,
            self.state.thoroughness,
            self.generator(_LEADS),
        )

    @cached_property
    def _tails(self) -> list[Tail]:
        return open_tails(self._ensemble, self._survey, self.window.open, self.state.tolerance)

    def diagnose(self, reported: LogDensity | None) -> Diagnostics:
        """Of a given log density on the cube; None is the default surrogate."""
        ensemble, survey, box = self._ensemble, self._survey, self.state.box
        distance, evidence = (
            self._errors
            if reported is None
            else plausible_errors(ensemble, survey, self.generator(_ERRORS), reported)
        )
        leads, edges = (
            self._leads,
            edge_masses(survey, self.observations.cell_widths) * self.window.cut,
        )
        axis, side = np.unravel_index(np.argmax(edges), edges.shape)
        moved, min_in_bulk = hindsight(ensemble, survey), 2 * box.dimension + 2
        if self.observations.is_lattice:  # mass that is told exactly needs no test
            moved = min(moved, untold := float(untold_cells(ensemble, survey)[1].sum()))
            min_in_bulk = 1 if untold < self.state.tolerance else min_in_bulk
        found = Diagnostics(
            tolerance=self.state.tolerance,
            distance_error=distance,
            evidence_error=evidence,
            prediction_error=moved,
            widest_gap=float(self._gaps.widths(self.observations.visited).max()),
            allowed_gap=allowed_gap(
                box.dimension, leads.ruggedness if leads else 0, self.state.thoroughness
            ),
            hiding_width=self._gaps.hiding_width(self.observations.visited),
            n_leads=len(leads.points) if leads else 0,
            open_tails=tuple(
                f"{box.names[t.axis]} {('falls', 'rises')[t.side]}" for t in self._tails
            ),
            flat=self.state.is_flat,
            staircase=is_staircase(ensemble.observations),
            bound_mass=float(edges.max()),
            bound=f"the {SIDES[side]} bound of {box.names[axis]}",
            n_in_bulk=int(np.sum(ensemble.observations.values >= survey.bulk_level)),
            min_in_bulk=min_in_bulk,
            n_evaluations=self.n_usable,
            min_evaluations=int(min(_least_to_converge(box.dimension), box.n_points)),
        )
        if self._is_complete:
            exact: dict[str, Any] = {
                "distance_error": 0,
                "evidence_error": 0,
                "prediction_error": 0,
                "n_leads": 0,
            }
            return attrs.evolve(found, min_evaluations=1, min_in_bulk=0, hiding_width=0, **exact)
        return found

    @cached_property
    def diagnostics(self) -> Diagnostics:
        if not self.has_enough:
            least = _least_to_converge(self.state.box.dimension)
            return Diagnostics(
                tolerance=self.state.tolerance, n_evaluations=self.n_usable, min_evaluations=least
            )
        return self.diagnose(None if self.state.strategy is None else self.surface.log_density)

    def propose(self, pending: Array, n_asked: int, rng: np.random.Generator) -> Array:
        if isinstance(self._fitted, PaperGP):
            point = self._fitted.propose(pending, rng)
            return (
                widest_gap(np.vstack([self.observations.visited, pending]), rng)
                if point is None
                else point
            )
        parts = self._ensemble, self._survey, self._gaps, self._leads, self._tails, self.diagnostics
        return Schedule(*parts, pending, rng).choose(n_asked)


def _least_to_converge(dimension: int) -> int:
    """Enough to fix a quadratic and then to test it."""
    return (dimension + 1) * (dimension + 2) // 2 + 2 * dimension + 5
