"""The surrogate posterior, in the user's units."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from .._base.checks import as_floats, one_of, optional_import, read_only, validator, whole_number
from .._base.circle import circular_mean
from .._base.cube import MIN_SEPARATION, nearest_distance
from .._base.derived import N_DRAWS, derived, requested
from .._base.doubts import Doubt, Voice, issue, texts
from .._base.export import to_arviz
from .._base.gauss import gauss_rule
from .._base.marginal import Marginal, from_sample, of_whole_numbers, on_circle, tabulate
from .._base.memory import require_memory
from .._base.peaks import Peak, climb
from .._base.pickling import PublicName
from .._base.sample import WeightedSample
from .._base.tables import Report, interval_labels, summary_row, table, to_precision
from .._base.threads import single_threaded
from .._base.types import Array, Indices, LogDensity, Mask, Seed
from .._base.weights import log_sum, normalised
from .._history import checkpoint
from .._history.box import Box
from .._history.state import State, Stream
from .._history.window import Window
from .._search.analysis import Analysis
from .._search.diagnostics import Diagnostics
from .._surrogate.support import without_sentinels
from .._surrogate.surface import Surface, find_peaks
from . import integrals, plots
from .aghq import adaptive_rule
from .outputs import LazyDraws, Outputs
from .quadrature import (
    REST,
    QuadratureRule,
    basins_around,
    basins_on_line,
    moment_rule,
    spread_rule,
)
from .verification import LEAST_DRAWS, Verification, verified

_MODES_LISTED = 10
_VALLEY = 2.0  # in log density. The nodes of a sound rule average about 0.3 below the median draw.


def _spline_through(surface: Surface) -> LogDensity:
    x, where = np.unique(surface.observations.points[:, 0], return_inverse=True)
    if len(x) < 2:
        raise ValueError("interpolant='spline' needs evaluations at two or more places.")
    spline = CubicSpline(
        x, np.bincount(where, surface.observations.values) / np.bincount(where), bc_type="natural"
    )

    def log_density(unit: Array) -> Array:
        within = unit[:, 0].clip(x[0], x[-1])
        values = spline(within) + spline(within, 1) * (unit[:, 0] - within)
        return np.where(np.isfinite(surface.log_density(unit)), values, -np.inf)

    return log_density


@attrs.frozen(eq=False, slots=False, repr=False, getstate_setstate=False)
class Posterior(metaclass=PublicName):
    """A frozen snapshot from `BossSampler.surrogate()`. Points are (n, d), or (d,) for one."""

    _analysis: Analysis
    _method: str = attrs.field(
        validator=validator(one_of, ("auto", "grid", "importance", "aghq", "mcmc"))
    )
    _k: int = attrs.field(validator=validator(whole_number))
    _interpolant: str = attrs.field(validator=validator(one_of, ("gp", "spline")))

    def __attrs_post_init__(self) -> None:
        d = self._box.dimension
        if self._interpolant == "spline" and d > 1:
            raise ValueError("interpolant='spline' is for one dimension only. Leave it out.")
        if self._interpolant == "spline" and (self._box.integer | (self._box.periods > 0)).any():
            raise ValueError("interpolant='spline' is not for an integer or a periodic parameter.")
        if self._method == "grid" and d not in integrals.GRID_CELLS:
            raise ValueError(
                f"method='grid' goes up to {max(integrals.GRID_CELLS)} dimensions. Use the default "
                "method."
            )

    @single_threaded
    def __getstate__(self) -> dict[str, Any]:
        state = attrs.evolve(self._analysis.state, warm_start=self._analysis.surrogate.warm_start)
        options = {"method": self._method, "k": self._k, "interpolant": self._interpolant}
        return checkpoint.to_pickled(state) | {"surrogate": options}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self.__dict__.update(
            Posterior(Analysis(checkpoint.from_pickled(saved)), **saved["surrogate"]).__dict__
        )

    @property
    def _state(self) -> State:
        return self._analysis.state

    @property
    def _box(self) -> Box:
        return self._state.box

    @property
    def _window(self) -> Window:
        return self._analysis.window

    @cached_property
    def _reported(self) -> Analysis:
        if self._interpolant == "gp":
            return self._analysis
        return Analysis(self._state, _spline_through(self._analysis.surrogate.surface))

    @property
    def _function(self) -> LogDensity:
        return self._reported.log_density

    @cached_property
    def _peaks(self) -> list[Peak]:
        """Of the density that is reported."""
        surrogate = self._analysis.surrogate
        if self._interpolant == "gp" and surrogate.surface is surrogate.ensemble:
            return self._analysis.peaks
        return find_peaks(self._function, surrogate.surface.observations)

    @cached_property
    @single_threaded
    def _checked(self) -> integrals.Checked:
        function, window, rng = self._function, self._window, self._state.stream(Stream.RULE)
        sample = self._reported.sample.with_values(self._reported.sample.values)
        if self._method == "grid":
            return integrals.by_grid(function, sample, window.cells)
        if self._method in ("importance", "mcmc"):
            way = integrals.by_mcmc if self._method == "mcmc" else integrals.by_importance
            return way(function, sample, window.grains, rng)
        return integrals.as_it_is(sample)

    @property
    def _sample(self) -> WeightedSample:
        return self._checked[0]

    @cached_property
    @single_threaded
    def _log_total(self) -> float:
        if self._method == "aghq":
            return float(log_sum(self._aghq(self._k)[1]))
        return self._sample.log_total

    def _aghq(self, k: int) -> tuple[Array, Array]:
        if self._box.integer.any():
            raise ValueError("method='aghq' is not for integer parameters. Use the default method.")
        return adaptive_rule(self._function, self._peaks[0], k)

    @cached_property
    def _nodes(self) -> Array:
        """In the user's units, but not wrapped."""
        return self._window.place(self._sample.points)

    @cached_property
    def _basins(self) -> Indices:
        sample = self._sample
        if self._box.dimension == 1 and sample.edges is not None:
            return basins_on_line(sample.values, sample.weights)
        return basins_around(self._peaks, sample.points, sample.weights)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the parameters."""
        return self._box.names

    @cached_property
    @single_threaded
    def diagnostics(self) -> Diagnostics:
        """How far this posterior can be trusted."""
        return self._reported.diagnostics

    @property
    def warnings(self) -> tuple[str, ...]:
        """Everything doubtful about it."""
        return texts(self._doubts)

    @property
    def _doubts(self) -> tuple[Doubt, ...]:
        own = list(self._checked[1])
        if self._method == "aghq":
            own += self._aghq_doubts(self._log_total)
        data = self._analysis.observations
        if len(data.failed) and (share := self._mass_nearest(data.failed)) > 0.02:
            finding = (
                f"{share:.0%} of the mass lies nearest to failed evaluations, where the surrogate "
                "is a guess."
            )
            mend = "Mend and retry them, or tell -inf there if the density is zero."
            own.append(Doubt("near failures", finding, mend))
        return (*self.diagnostics._doubts, *own)

    def _mass_nearest(self, failed: Array) -> float:
        data, sample = self._analysis.observations, self._sample
        nearest = KDTree(np.vstack([failed, data.points])).query(sample.points)[1]
        return float(sample.weights @ (nearest < len(failed)))

    def _aghq_doubts(self, log_total: float) -> list[Doubt]:
        if n_others := self._basins.max():
            finding = f"The surrogate has {n_others + 1} modes, and AGHQ covers only the highest."
            return [Doubt("aghq", finding, "Use the default method.")]
        if abs(error := log_total - self._sample.log_total) > 0.1:
            finding = f"AGHQ misses the surrogate's log evidence by {error:+.2f}."
            return [Doubt("aghq", finding, "Raise k, or use the default method.")]
        return []

    @property
    def log_evidence(self) -> float:
        """The log of the integral of exp(logpost) over the box; a sum over any integers."""
        return self._log_total + self._analysis.observations.offset

    @single_threaded
    def logpdf(self, points: ArrayLike) -> Array:
        """(n,): the normalised log density, -inf outside the box.

        It is a mass in integer parameters. Beyond the last evaluation on an infinite side, where
        the mass was found negligible, it is -inf too.
        """
        at = self._box.points(points, "points")
        inside, values = self._window.contains(at), np.full(len(at), -np.inf)
        if inside.any():
            at = at[inside]
            values[inside] = (
                self._function(self._window.to_unit(at))
                - self._window.log_jacobian(at)
                - self._log_total
            )
        return values

    def _inside(self, points: ArrayLike) -> Array:
        at = self._box.points(points, "points")
        if not len(at) or not self._window.contains(at).all():
            raise ValueError(
                f"points must be one or more, all in the box ({self._box.describe()}), and within "
                "the range that was explored."
            )
        return at

    @single_threaded
    def predict(self, points: ArrayLike) -> tuple[Array, Array]:
        """The GP's mean (n,) and SD (n,) for `logpost`, which is not normalised.

        Where the SD is large, `logpdf` is deliberately lower than this mean implies.
        """
        at = self._inside(points)
        mean, sd = self._analysis.surrogate.surface.predict(self._window.to_unit(at))
        return mean - self._window.log_jacobian(at) + self._analysis.observations.offset, sd

    @single_threaded
    def gradient(self, points: ArrayLike) -> Array:
        """(n, d): of `logpdf`, by differences; NaN for an integer, and beside zero density."""
        at, box = self._inside(points), self._window
        steps = 2e-3 / np.linalg.norm(np.linalg.inv(self._peaks[0].root), axis=0)
        unit, slopes = box.to_unit(at), []
        with np.errstate(invalid="ignore"):
            for move, step in zip(np.diag(steps), steps, strict=True):
                slopes.append(
                    (self._function(unit + move) - self._function(unit - move)) / (2 * step)
                )
        in_cube = np.column_stack(slopes) - box.log_jacobian_slope
        return np.where(
            np.isfinite(in_cube) & ~self._box.integer, in_cube / box.stretch(at), np.nan
        )

    @cached_property
    @single_threaded
    def mode(self) -> Array:
        """(d,): where the density in the user's units is highest."""
        return self._top_of(self._sample.weights >= 0, [peak.point for peak in self._peaks[:3]])

    @cached_property
    @single_threaded
    def modes(self) -> tuple[tuple[Array, float], ...]:
        """The place (d,) and mass of each mode found, the heaviest first; none under 0.5%.

        Where many lighter ones hold 2% or more between them, that mass is in none of these.
        """
        masses = np.bincount(self._basins - REST, self._sample.weights)[1:]
        if not self._basins.any():
            return ((self.mode, 1.0),)
        order = [basin for basin in np.argsort(-masses, kind="stable") if masses[basin] > 0]
        return tuple((self._top_of(self._basins == b, []), float(masses[b])) for b in order)

    @cached_property
    def mode_sds(self) -> Array:
        """(modes, d): roughly the SDs of each of the `modes`, from its curvature."""
        places = [place for place, _ in self.modes]
        roots = [self._nearest_peak(self._window.to_unit(place)).root for place in places]
        return read_only(np.linalg.norm(roots, axis=2) * [self._window.stretch(x) for x in places])

    def _nearest_peak(self, unit: Array) -> Peak:
        return min(self._peaks, key=lambda peak: float(np.abs(peak.point - unit).sum()))

    def _top_of(self, nodes: Mask, other_starts: list[Array]) -> Array:
        slope, sample = self._window.log_jacobian_slope, self._sample
        heights = np.where(nodes, sample.values - sample.points @ slope, -np.inf)
        starts = [sample.points[np.argmax(heights)], *other_starts]

        def top(start: Array) -> Peak:
            def height(unit: Array) -> Array:
                return self._function(np.where(self._box.integer, start, unit)) - unit @ slope

            return climb(height, start, 1e-9, self._nearest_peak(start).root)

        peaks = list(map(top, starts))
        return read_only(self._window.from_unit(max(peaks, key=lambda peak: peak.height).point))

    @cached_property
    def mean(self) -> Array:
        """(d,). That of a periodic parameter is circular."""
        weights, low, periods = self._sample.weights, self._window.low, self._box.periods
        mean = low + weights @ (self._nodes - low)
        for axis in np.flatnonzero(periods):
            mean[axis] = circular_mean(self._nodes[:, axis], weights, periods[axis])
        return read_only(self._box.wrap(mean))

    @cached_property
    def covariance(self) -> Array:
        """(d, d). A periodic parameter's deviations go the short way round."""
        deviations = self._box.wrap(self._nodes - self.mean, -self._box.periods / 2)
        weighted = deviations * np.sqrt(self._sample.weights)[:, None]
        return read_only(weighted.T @ weighted)

    @property
    def sd(self) -> Array:
        """(d,)"""
        return np.sqrt(self.covariance.diagonal())

    def marginal(self, parameter: str | int | None = None) -> Marginal:
        """One parameter's density, CDF, quantiles and intervals. A lone one needs no name."""
        if (axis := self._box.axis(parameter)) not in self._marginals:
            self._marginals[axis] = self._marginal(axis)
        return self._marginals[axis]

    @cached_property
    def _marginals(self) -> dict[int, Marginal]:
        return {}

    def _marginal(self, axis: int) -> Marginal:
        sample = self._sample
        line, declared = self._window.along(axis), self._box.parameters[axis]
        if sample.edges is not None:
            edges = line.spread(sample.edges[axis][:, None])[:, 0]
            edges = np.round(edges - 0.5) + 0.5 if declared.integer else edges
            found = attrs.evolve(tabulate(edges, sample.cell_masses(axis)), whole=declared.integer)
        elif declared.integer:
            found = of_whole_numbers(self._nodes[:, axis], sample.weights)
        else:
            found = from_sample(
                sample.points[:, axis], sample.weights, lambda x: line.spread(x[:, None])[:, 0]
            )
        return on_circle(found, declared.bounds[0], declared.period) if declared.periodic else found

    def quantile(self, q: ArrayLike) -> Array:
        """Of each parameter: (d,) for one level, or (len(q), d)."""
        return np.stack([self.marginal(name).quantile(q) for name in self.names], axis=-1)

    def interval(self, level: float = 0.95) -> Array:
        """(d, 2): each parameter's central interval. See also `marginal(name).hdi()`."""
        return np.array([self.marginal(name).interval(level) for name in self.names])

    @single_threaded
    def sample(self, n: int, seed: Seed = None) -> Array:
        """(n, d) draws of equal weight."""
        n, rng = whole_number(n, "n"), np.random.default_rng(seed)
        require_memory(n * (40.0 + 8 * self._box.dimension), f"A sample of {n:,}", "Ask for fewer.")
        unit = integrals.draw(self._function, self._sample, self._window.grains, n, rng)
        return self._window.from_unit(unit)

    @cached_property
    def _outputs(self) -> Outputs:
        data = without_sentinels(self._analysis.observations)
        return Outputs(self._state, data, self._sample, self._basins)

    @single_threaded
    def draws(self, n: int = 4000, seed: Seed = None) -> dict[str, Array]:
        """Joint draws by name: (n,) of each parameter, and (n, ...) of every numeric extra.

        The extras are interpolated between the evaluations, so none need be made. Each is tested
        by leaving evaluations out, and a warning names any that cannot be followed, as at a jump.
        """
        points = self.sample(n, seed)
        unit, found = self._window.to_unit(points), dict(zip(self.names, points.T, strict=True))
        for name in self._outputs.names:
            if (values := self._outputs.at(name, unit)) is not None:
                found[name] = values
        return found

    @single_threaded
    def derive(
        self, functions: Mapping[str, Callable[[Any], Any]] | None = None, /, **named: Any
    ) -> Any:
        """A DataFrame of functions of the `draws`: `derive(r0=lambda v: v["beta"] / v["gamma"])`.

        Each gets 20,000 draws (4,000 if an extra has over 1,000 values), and gives one value or
        array a draw; an array has a row for each element. A condition's mean is its probability.
        Names that are not identifiers go in a mapping; `level=0.9` sets the interval.
        """
        wanted, level = requested(functions, named)
        points = self.sample(N_DRAWS if self._outputs.largest <= 1000 else 4000, 0)

        @functools.cache
        def output(name: str) -> Array:
            if (values := self._outputs.at(name, self._window.to_unit(points))) is None:
                raise ValueError(f"The extra {name} has too few finite values to have a posterior.")
            return values

        own = dict(zip(self.names, points.T, strict=True))
        circles = {p.name: p.period for p in self._box.parameters if p.periodic}
        return derived(wanted, LazyDraws(own, tuple(self._outputs.names), output), level, circles)

    def verify(self, points: ArrayLike, logposts: ArrayLike) -> Verification:
        """Check this posterior by exact values (n,) at fresh draws (n, d) from `sample`.

        Thirty are enough to measure its distance from the truth, and the log evidence. It warns if
        either is beyond the tolerance. It cannot see a mode that the posterior has missed.
        """
        at, values = self._box.points(points, "points"), as_floats(logposts, "logposts").ravel()
        if len(values) != len(at) or (values == np.inf).any():
            raise ValueError(
                f"logposts must hold one value for each of the {len(at)} points, and none may be "
                f"+inf; got {len(values)}."
            )
        if np.isfinite(values).sum() < LEAST_DRAWS:
            raise ValueError(f"logposts needs at least {LEAST_DRAWS} finite values; 30 are usual.")
        densities, told = self.logpdf(at), ~np.isnan(values)
        if not np.isfinite(densities).all():
            raise ValueError(
                "points must be draws from this posterior's sample(), but some have no density."
            )
        found = verified((values - densities)[told], self.log_evidence, self._state.tolerance)
        if not told.all():
            issue(
                Doubt("verified", f"{np.sum(~told)} failed evaluations were left out of the check.")
            )
        issue(*self._doubt_the_draws(at), *found._doubts)
        return found

    def _doubt_the_draws(self, points: Array) -> list[Doubt]:
        sample, unit = self._sample, self._window.to_unit(points)
        heights = np.where(sample.weights > 0, sample.values, 0)
        mean = sample.weights @ heights
        error = np.sqrt(sample.weights @ (heights - mean) ** 2 / len(points))
        is_old = nearest_distance(unit, self._analysis.observations.points) < MIN_SEPARATION
        if is_old.mean() > 0.5 and not self._box.integer.all():
            finding = "Most of the points were told to the sampler, so they test nothing."
        elif abs(self._function(unit).mean() - mean) > 5 * error + 0.1:
            finding = (
                "The points do not look like draws from this posterior, so the check is biased."
            )
        else:
            return []
        return [Doubt("verified", finding, "Take fresh ones from its sample().")]

    def to_pandas(self, n: int = 4000, seed: Seed = None) -> Any:
        """Draws as a DataFrame, one column a parameter."""
        return optional_import("pandas", "pandas").DataFrame(
            self.sample(n, seed), columns=list(self.names)
        )

    def to_arviz(self, n: int = 4000, seed: Seed = None) -> Any:
        """`draws` as ArviZ data of one chain. Their ESS says nothing of the surrogate's error."""
        return to_arviz({"posterior": self.draws(n, seed)})

    @single_threaded
    def _rule(self, k: int, method: str) -> tuple[QuadratureRule, tuple[Doubt, ...]]:
        if method == "aghq":
            unit, log_masses = self._aghq(k)
            points, weights = self._window.from_unit(unit), normalised(log_masses)
            doubts = self._aghq_doubts(float(log_sum(log_masses)))
        else:
            points, weights = self._rule_by_mode(k, method)
            doubts = (
                []
                if k == 1 or method != "moments" or self._has_moments(points, weights)
                else [
                    Doubt(
                        "rule",
                        "The rule does not match the surrogate's mean and covariance.",
                        "Try another k.",
                    )
                ]
            )
            points, where = (
                self._box.put_in_order(self._box.nearest(points)),
                np.arange(len(points)),
            )
            if self._box.integer.all():
                points, where = np.unique(points, axis=0, return_inverse=True)
            weights = np.bincount(where.ravel(), weights).astype(float)
        kept = weights > 0
        return QuadratureRule(points[kept], weights[kept] / weights[kept].sum()), tuple(doubts)

    def _has_moments(self, points: Array, weights: Array) -> bool:
        """To 0.02 SD in the mean, and 0.05 in the scaled covariance."""
        masses, centre = self._sample.weights, self._nodes[0]
        centre = centre + masses @ (self._nodes - centre)
        sd = np.sqrt(masses @ (self._nodes - centre) ** 2)
        sd = np.maximum(
            sd, 1e-12 * (self._window.high - self._window.low) + 1e-3 * self._box.integer
        )
        ours, theirs = (points - centre) / sd, (self._nodes - centre) / sd
        gap = ours.T * weights @ ours - theirs.T * masses @ theirs
        return bool(np.abs(weights @ ours).max() <= 0.02 and np.abs(gap).max() <= 0.05)

    def _on_line(self, nodes: Array, masses: Array, k: int) -> tuple[Array, Array] | None:
        """The Gauss rule, unless a node of it falls in a hole or between whole numbers."""
        if self._box.dimension > 1:
            return None
        where, weights = gauss_rule(nodes[:, 0], masses, k)
        where = where.clip(self._window.low, self._window.high)
        heights = self.logpdf(where)
        # Among many lobes, a node may fall in a valley.
        typical = self.logpdf(
            nodes[np.searchsorted(np.cumsum(masses), np.linspace(0.05, 0.95, 10))]
        )
        is_sound = np.isfinite(heights).all() and weights @ heights > np.median(typical) - _VALLEY
        return (where, weights) if is_sound else None

    def _rule_by_mode(self, k: int, method: str) -> tuple[Array, Array]:
        masses, rng = self._sample.weights, self._state.stream(Stream.RULE)
        points, weights = [], []
        for basin in np.unique(self._basins):
            member = (self._basins == basin) & (masses > 1e-13)
            nodes, share = self._nodes[member], masses[member].sum()
            own = masses[member] / share
            if method == "spread":  # a light mode gets more than its share, to keep its shape
                where, how_much = spread_rule(nodes, own, int(np.ceil(k * share**0.5)), rng)
            else:
                where, how_much = self._on_line(nodes, own, k) or moment_rule(nodes, own, k, rng)
            points.append(where)
            weights.append(share * how_much)
        return np.vstack(points), np.concatenate(weights)

    def summary(self, level: float = 0.95) -> str:
        """A table of the parameters, with the evidence and any warnings."""
        return self._summary(level, Voice())

    def _summary(self, level: float, voice: Voice) -> str:
        rows = [["", "mode", "mean", "sd", *interval_labels(level)]]
        for name, mode, mean, sd, ends in zip(
            self.names, self.mode, self.mean, self.sd, self.interval(level), strict=True
        ):
            is_whole = self._box.integer[self._box.axis(name)]
            rows.append(summary_row(name, sd, [mode, mean], ends, finest=0.01 * is_whole))
            if is_whole:
                rows[-1][1], *rows[-1][-2:] = (f"{value:.0f}" for value in (mode, *ends))
        status, n = self.diagnostics, int(np.sum(~np.isnan(self._analysis.state.values)))
        lines = [
            f"Posterior from {n} evaluations, "
            f"{'converged' if status.converged else 'not converged'}"
            + f" ({status._stage})"
            * (status.resolved and not status.converged),
            table(rows),
            f"log evidence {self.log_evidence:.2f}{status._evidence_margin}",
        ]
        lines += [*self._list_modes(), self._what_could_hide()]
        return Report("\n".join([*lines, *(f"Warning: {voice(doubt)}" for doubt in self._doubts)]))

    def _list_modes(self) -> list[str]:
        if len(self.modes) == 1 and not self._basins.any():
            return ["1 mode found, with all of the mass"]
        listed = self.modes[:_MODES_LISTED]
        rows = [
            [f"{mass:.1%}", *map(to_precision, place, sds)]
            for (place, mass), sds in zip(listed, self.mode_sds, strict=False)
        ]
        shares, rest = ", ".join(f"{mass:.0%}" for _, mass in listed), 1 - sum(m for _, m in listed)
        return [
            f"{len(rows)} modes, with {shares} of the mass"
            + f"; lesser ones hold {rest:.0%}" * (rest > 0.005),
            table([["mass", *self.names], *rows]),
        ]

    def _what_could_hide(self) -> str:
        width, box = self.diagnostics.hiding_width, self._window
        if not width:
            return "Every point was evaluated, so nothing can be hiding."
        if self.diagnostics.is_guided:
            return "A peak that the guide lacks could still be hiding."
        if width >= 1:
            return (
                "The evaluations cannot cover the box: a peak without long slopes could be hiding."
            )
        whole = (
            "box"
            if box.key == Window.start(self._box).key and not box.open.any()
            else "range explored"
        )
        span = f" ({width * (box.high - box.low)[0]:.2g})" * (
            self._box.each("log_scale").tolist() == [False]
        )
        return (
            f"A peak narrower than {100 * width:.2g}% of the {whole}{span}, slopes included, could "
            "still be hiding."
        )

    def __repr__(self) -> str:
        return self.summary()

    def plot(self, *, ax: Any = None, figure: Any = None) -> Any:
        """Draw it with the evaluations, on `figure` or a new one, and return the figure.

        In one dimension: the density and the log surrogate; in more, a corner plot. Given `ax`,
        it draws the density alone (the joint one, in two dimensions) and returns `ax`.
        """
        return plots.posterior(self, ax, figure)
