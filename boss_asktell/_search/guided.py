"""A guide as a surrogate: first its tests are asked, and then wherever its error matters most."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from .._base.cube import MIN_SEPARATION, nearest_distance
from .._base.peaks import Peak
from .._base.sample import WeightedSample
from .._base.types import Array
from .._base.weights import resample
from .._guided.guidance import Guidance
from .._history.guide import GuideError
from .._history.observations import WarmStart
from .._history.state import State, default_design_size
from .._history.window import Window
from .._surrogate.ensemble import Ensemble
from .acquisition import in_bulk, reduce_uncertainty
from .diagnostics import Diagnostics
from .errors import untold_cells
from .surrogate import Measure, PaperSurrogate, Search, Surrogate
from .survey import Survey


def surrogate_of(state: State) -> Surrogate:
    """The one that suits a history. A guide that fails its tests gives way to the default."""
    if state.strategy is not None:
        return PaperSurrogate(state)
    if state.guide is None or state.guide_fault:
        return Surrogate(state, state.guide_fault)
    try:
        guidance = Guidance.of(state)
    except GuideError as error:
        return Surrogate(state, str(error))
    return GuidedSurrogate(state, guidance=guidance)


@attrs.frozen(eq=False, slots=False)
class GuidedSurrogate(Surrogate):
    """The guide, corrected. Until some values can correct it, the default reports on them."""

    guidance: Guidance = attrs.field(kw_only=True)

    @cached_property
    def window(self) -> Window:
        return self.guidance.guide_map.window

    @cached_property
    def audit(self) -> None:
        return None

    @property
    def n_initial(self) -> int:
        """Its own tests take the place of the design, unless the user set that."""
        size = self.state.n_initial
        return 0 if size == default_design_size(self.state.box.dimension) else size

    @property
    def is_on_trial(self) -> bool:
        return bool(len(self.guidance.opening))

    def planned(self, pending: Array, rng: np.random.Generator) -> Array | None:
        """While the results of its tests are out, asks are the guide's own draws."""
        tests, sample = self.guidance.tests, self.guidance.guide_map.sample
        if len(free := tests[nearest_distance(tests, pending) > MIN_SEPARATION]):
            return np.asarray(free[0])
        if self.guidance.is_fitted and not self.is_on_trial:
            return None
        return np.asarray(sample.points[resample(sample.weights, 1, rng)[0]])

    @property
    def ensemble(self) -> Ensemble:
        return self.guidance.ensemble if self.guidance.is_fitted else super().ensemble

    @property
    def warm_start(self) -> WarmStart:
        return {}

    @cached_property
    def peaks(self) -> list[Peak]:
        return self.guidance.peaks if self.guidance.is_fitted else super().peaks

    def sketch(self, measure: Measure) -> WeightedSample:
        if not self.guidance.is_fitted:
            return super().sketch(measure)
        sample = self.prepared(self.guidance.sample)
        return sample.with_values(measure(True, sample.points))

    def in_full(self, measure: Measure) -> WeightedSample:
        if not self.guidance.is_fitted:
            return super().in_full(measure)
        return self.guidance.in_full(lambda unit: measure(False, unit))

    def prepared(self, sample: WeightedSample) -> WeightedSample:
        return self.guidance.remember(sample) if self.guidance.is_fitted else sample

    def search(self, survey: Survey, errors: tuple[float, float]) -> Search:
        if not self.guidance.is_fitted:
            return super().search(survey, errors)
        return _GuidedSearch(self.guidance, survey)


@attrs.frozen(eq=False)
class _GuidedSearch:
    """The guide is trusted to show where the peaks are, so no gap need be filled."""

    guidance: Guidance
    survey: Survey

    @cached_property
    def _untold(self) -> Array:
        """Whole numbers of appreciable mass. An inexact guide may be far off at any one of them."""
        ensemble, tolerance = self.guidance.ensemble, self.guidance.state.tolerance
        if not ensemble.observations.is_lattice or self.guidance.error < tolerance / 10:
            return self.survey.points[:0]
        cells, masses = untold_cells(ensemble, self.survey)
        masses *= nearest_distance(cells, self.guidance.observations.visited) > MIN_SEPARATION
        return cells[np.argsort(-masses, kind="stable")[: np.sum(masses > tolerance / 5)]]

    def coverage(self) -> dict[str, Any]:
        box = self.guidance.state.box
        return {
            "widest_gap": 0.0,
            "hiding_width": self.guidance.guide_map.hiding_width,
            "n_leads": len(self.guidance.tests) + len(self._untold),
            "min_evaluations": int(min(box.dimension + 4, box.n_points)),
        }

    def choose(
        self, status: Diagnostics, pending: Array, n_asked: int, rng: np.random.Generator
    ) -> Array:
        if len(free := self._untold[nearest_distance(self._untold, pending) > MIN_SEPARATION]):
            return np.asarray(free[0])
        ensemble, point = self.guidance.ensemble, None
        is_bare = status.n_in_bulk + len(pending) < status.min_in_bulk
        is_sure = max(status.distance_error, status.evidence_error / 2) < status.tolerance
        if not (is_bare or (is_sure and n_asked % 2)):
            point = reduce_uncertainty(ensemble, self.survey, pending, rng)
        taken = np.vstack([ensemble.observations.visited, pending])
        return in_bulk(ensemble, self.survey, taken, rng) if point is None else point
