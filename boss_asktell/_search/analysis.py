"""All that is derived from one history, each part made once and only when needed."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from .._base.cube import widest_gap
from .._base.importance import FINAL_SIZES, adapt
from .._base.peaks import Peak
from .._base.types import Array, LogDensity
from .._base.weights import normalised
from .._guided.guidance import Guidance
from .._history.box import SIDES
from .._history.gradients import Audit
from .._history.guide import GuideError
from .._history.observations import Observations, WarmStart
from .._history.state import State
from .._history.window import Window
from .._surrogate.ensemble import Ensemble
from .._surrogate.paper_gp import PaperGP
from .._surrogate.support import without_sentinels
from .._surrogate.surface import Surface, find_peaks
from .diagnostics import Diagnostics
from .errors import edge_masses, hindsight, is_staircase, plausible_errors, untold_cells
from .gaps import Gaps, allowed_gap
from .leads import Leads
from .noise import noisiness
from .schedule import Schedule, learn_guide, next_test
from .survey import Survey
from .tails import Tail, open_tails

_FIT, _SURVEY, _ERRORS, _GAPS, INTEGRAL, RULE, _LEADS = range(2, 9)  # streams of random numbers
_ASKS_A_SAMPLE = 4  # once all else is passed. The sample takes as long as ten asks.


@attrs.frozen(eq=False)
class Analysis:
    state: State

    def generator(self, purpose: int) -> np.random.Generator:
        return self.state.generator(purpose, len(self.state.evaluations))

    @cached_property
    def _guided(self) -> Guidance | str:
        """Or why the guide is not used."""
        if self.state.guide is None or self.state.guide_fault:
            return self.state.guide_fault
        try:
            return Guidance.of(self.state)
        except GuideError as error:
            return str(error)

    @property
    def guidance(self) -> Guidance | None:
        return self._guided if isinstance(self._guided, Guidance) else None

    @property
    def guide_fault(self) -> str:
        return self._guided if isinstance(self._guided, str) else ""

    @cached_property
    def corrected(self) -> Guidance | None:
        """The guidance, once there are values to correct the guide by."""
        return self.guidance if self.guidance is not None and self.guidance.is_fitted else None

    @cached_property
    def window(self) -> Window:
        return self.state.window() if self.guidance is None else self.guidance.atlas.window

    @cached_property
    def observations(self) -> Observations:
        trusted = np.where(self._audit.trusted, self._audit.given, np.nan)
        return self.state.observations(self.window, trusted if self._takes_gradients else None)

    @cached_property
    def _audit(self) -> Audit:
        return Audit.of(self.state)

    @property
    def _takes_gradients(self) -> bool:
        return self.guidance is None and self.state.strategy is None

    @property
    def gradient_fault(self) -> str:
        return self._audit.fault if self._takes_gradients else ""

    @property
    def _needs_last_check(self) -> bool:
        return self._takes_gradients and self._audit.needs_last_check and self._leads is not None

    def gradient_check(self, rng: np.random.Generator) -> tuple[Array, Array] | None:
        """The ends of a step that tests the gradients, if one is due."""
        if self._takes_gradients and self._audit.needs_first_check:
            return self._audit.step(self.window, None, rng)
        if self._needs_last_check:
            return self._audit.step(self.window, self._survey.peaks[0].root, rng)
        return None

    @property
    def _warm_key(self) -> list[float]:
        return self.window.key + [1.0] * bool(len(self.observations.slopes.owners))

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
        if self.corrected is not None:
            return self.corrected.ensemble
        warm, key = self.state.warm_start, self._warm_key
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
        return self._fitted.warm_start | {"window": self._warm_key}

    @cached_property
    def _survey(self) -> Survey:
        known = None if self.corrected is None else (self.corrected.surveyed, self.corrected.peaks)
        return Survey.of(self._ensemble, self.generator(_SURVEY), known)

    @cached_property
    def _gaps(self) -> Gaps:
        return Gaps.of(self._ensemble, self.generator(_GAPS))

    @cached_property
    def _noise_sd(self) -> float:
        return float(np.median(self.observations.noise)) if len(self.observations.noise) else 0.0

    @property
    def _noisiness(self) -> float:
        return noisiness(self._noise_sd, self.state.tolerance)

    @cached_property
    def _errors(self) -> tuple[float, float]:
        return plausible_errors(
            self._ensemble, self._survey, self._noisiness, self.generator(_ERRORS)
        )

    @cached_property
    def _leads(self) -> Leads | None:
        """None until the mass that is known has been resolved; under noise, until it nearly is."""
        distance, evidence = self._errors
        if max(distance, evidence / 2) >= self.state.tolerance * (1 + self._noisiness):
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

    def _coverage(self) -> dict[str, Any]:
        """The diagnostics of the search for other modes."""
        box, visited = self.state.box, self.observations.visited
        if (guided := self.corrected) is not None:
            return {
                "widest_gap": 0.0,
                "hiding_width": guided.atlas.hiding_width,
                "n_leads": len(guided.tests),
                "min_evaluations": int(min(box.dimension + 4, box.n_points)),
            }
        leads, n_slopes = self._leads, len(self.observations.slopes.owners)
        return {
            "widest_gap": float(self._gaps.widths(visited).max()),
            "allowed_gap": allowed_gap(
                box.dimension, leads.ruggedness if leads else 0, self.state.thoroughness
            ),
            "hiding_width": self._gaps.hiding_width(visited),
            "n_leads": len(leads.points) if leads else 0,
            "open_tails": tuple(
                f"{box.names[t.axis]} {('falls', 'rises')[t.side]}" for t in self._tails
            ),
            "min_evaluations": int(min(_least_to_converge(box.dimension, n_slopes), box.n_points)),
            "n_slopes": n_slopes,
            "has_unchecked_slopes": self._needs_last_check,
        }

    @property
    def _of_inputs(self) -> dict[str, Any]:
        is_lost = self.state.is_guided and self.state.guide is None and not self.guide_fault
        return {
            "is_guided": self.guidance is not None,
            "guide_fault": self.guide_fault,
            "lacks_guide": is_lost,
            "gradient_fault": self.gradient_fault,
            "noise_sd": self._noise_sd,
            "dimension": self.state.box.dimension,
        }

    @property
    def converged(self) -> bool:
        """While a guide's first tests are out, this needs no GP."""
        return (
            not (self.guidance is not None and len(self.guidance.opening))
            and self.diagnostics.converged
        )

    def diagnose(self, reported: LogDensity | None) -> Diagnostics:
        """Of a given log density on the cube; None is the default surrogate."""
        ensemble, survey, box = self._ensemble, self._survey, self.state.box
        distance, evidence = (
            self._errors
            if reported is None
            else plausible_errors(
                ensemble, survey, self._noisiness, self.generator(_ERRORS), reported
            )
        )
        has_lobes = self.corrected is not None and box.dimension == 1
        edges = (
            edge_masses(survey, self.observations.cell_widths, has_lobes=has_lobes)
            * self.window.cut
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
            flat=self.state.is_flat,
            staircase=is_staircase(ensemble.observations),
            bound_mass=float(edges.max()),
            bound=f"the {SIDES[side]} bound of {box.names[axis]}",
            n_in_bulk=int(np.sum(ensemble.observations.values >= survey.bulk_level)),
            min_in_bulk=min_in_bulk,
            n_evaluations=self.n_usable,
            **self._coverage(),
            **self._of_inputs,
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
    def peaks(self) -> list[Peak]:
        """Of the surrogate that is reported."""
        surface, is_whole = self.surface, self.state.box.integer.any()
        return find_peaks(surface.smooth if is_whole else surface.log_density, surface.observations)

    @cached_property
    def sample(self) -> tuple[Array, Array, Array]:
        """The large one by which it is reported: points, log volumes and log densities."""
        return adapt(self.surface.log_density, self.peaks, FINAL_SIZES, self.generator(INTEGRAL))

    @cached_property
    def _phantom(self) -> Array | None:
        """Where that sample finds mass above every peak that the smaller survey knows."""
        state = self.state
        if state.box.dimension < 3 or self.guidance or state.strategy or self._is_complete:
            return None
        points, log_volumes, heights = self.sample
        share = normalised(heights + log_volumes) @ (heights > self._survey.ceiling + 1)
        return points[np.argmax(heights)] if share > state.tolerance / 5 else None

    @cached_property
    def diagnostics(self) -> Diagnostics:
        status = self._status
        is_doubted = status.converged and self._phantom is not None
        return attrs.evolve(status, n_leads=1) if is_doubted else status

    @cached_property
    def _status(self) -> Diagnostics:
        """Without the costly test that comes last."""
        if not self.has_enough:
            least = _least_to_converge(self.state.box.dimension)
            return Diagnostics(
                tolerance=self.state.tolerance,
                n_evaluations=self.n_usable,
                min_evaluations=least,
                **self._of_inputs,
            )
        return self.diagnose(None if self.state.strategy is None else self.surface.log_density)

    def propose(self, pending: Array, n_asked: int, rng: np.random.Generator) -> Array:
        if self.guidance is not None:
            if (point := next_test(self.guidance, pending, rng)) is not None:
                return point
            return learn_guide(
                self._ensemble, self._survey, self.diagnostics, pending, n_asked, rng
            )
        if isinstance(self._fitted, PaperGP):
            point = self._fitted.propose(pending, rng)
            return (
                widest_gap(np.vstack([self.observations.visited, pending]), rng)
                if point is None
                else point
            )
        is_due = self._status.converged and n_asked % _ASKS_A_SAMPLE == 0
        if is_due and self._phantom is not None:
            return self._phantom
        parts = self._ensemble, self._survey, self._gaps, self._leads, self._tails, self._status
        return Schedule(*parts, self._noisiness > 0.5, pending, rng).choose(n_asked)


def _least_to_converge(dimension: int, n_slopes: int = 0) -> int:
    """Enough to fix a quadratic and then to test it. Half of the derivatives repeat others."""
    return max((dimension + 1) * (dimension + 2) // 2 - n_slopes // 2, 0) + 2 * dimension + 5
