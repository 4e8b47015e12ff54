"""The ask/tell object: the only mutable thing in the package."""

from __future__ import annotations

import contextlib
import copy
import inspect
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ._base.checks import fraction, not_negative, one_of, whole_number
from ._base.doubts import Doubt, issue
from ._base.pickling import PublicName
from ._base.tables import Report, table
from ._base.threads import single_threaded
from ._base.types import Array, Seed
from ._history import checkpoint, lock, store, telling
from ._history.box import Box
from ._history.gradients import Audit
from ._history.guide import CheckedGuide
from ._history.reweighting import reweighted
from ._history.state import MAX_EVALUATIONS, Evaluation, State, default_design_size
from ._posterior.posterior import Posterior
from ._posterior.quadrature import QuadratureRule
from ._search import plots
from ._search.analysis import Analysis
from ._search.asking import ask_one
from ._search.diagnostics import LOST_GUIDE, Diagnostics, dropped_gradients, dropped_guide
from ._search.noise import Forecast
from .paper import PaperStrategy

Bounds = Mapping[str, Sequence[float]] | ArrayLike
Points = Mapping[str, ArrayLike] | ArrayLike


class BossSampler(metaclass=PublicName):
    """Chooses where to evaluate an expensive log posterior, and builds the posterior from that.

    Parameters
    ----------
    bounds
        (low, high) for each of 1 to 20 parameters: a list, or a mapping by name. A bound
        may be infinite.
    seed
        Of the sampler's own random numbers: a whole number, or a Generator to draw one from.
        None draws a fresh one.
    strategy
        "default" seeks the whole posterior; "paper", or a `PaperStrategy`, is the paper's.
    tolerance
        The total-variation error at which the posterior counts as converged.
    log_scale
        The parameters to search on a log scale. Everything stays in the user's units.
    n_initial, initial_points
        How many equally spaced points to start with, or (n, d) starting points of your own.
    thoroughness
        How hard to look for other modes before converging. 2 spends about twice as many
        evaluations on that as 1; 0 spends none, for a posterior that is known to have one mode.
    plausible
        A finite range to start from, by name, for each parameter with an infinite bound. The
        search follows the mass out of it.
    integer, periodic
        The parameters that are whole numbers, both bounds included; and those that come round
        to their lower bound again at the upper, or for an integer one step after it.
    hard_bounds
        Where the prior really ends, so that mass there earns no warning: names, or a mapping
        from names to "lower", "upper" or "both".
    ordered
        Parameters whose density is zero unless each is at most the next; or several such lists.
    gap
        The least distance between neighbours in `ordered`; or one for each of its lists.
    guide
        A cheap approximation to the log posterior, from (m, d) points to (m,) values. The sampler
        maps it, and asks only to learn its error. It is trusted to show where the peaks are.
        It may be the `Posterior` of an earlier run, as on fewer data.

    Examples
    --------
    >>> sampler = BossSampler({"mu": (-5, 5)}, seed=0)
    >>> while not sampler.converged:
    ...     alpha = sampler.ask()
    ...     sampler.tell(alpha, -((alpha[0] - 1) ** 2) / 2)
    >>> sampler.surrogate().mean.round(2)
    array([1.])
    """

    def __init__(
        self,
        bounds: Bounds,
        *,
        seed: Seed = None,
        strategy: str | PaperStrategy = "default",
        tolerance: float = 0.05,
        log_scale: Sequence[str | int] = (),
        n_initial: int | None = None,
        initial_points: Points | None = None,
        thoroughness: float = 1.0,
        plausible: Bounds | None = None,
        integer: Sequence[str | int] = (),
        periodic: Sequence[str | int] = (),
        hard_bounds: Sequence[str | int] | Mapping[Any, str] = (),
        ordered: Sequence[str | int] | Sequence[Sequence[str | int]] = (),
        guide: Callable[[Array], ArrayLike] | Posterior | None = None,
        gap: float | Sequence[float] = 0.0,
    ) -> None:
        box = Box.parse(
            bounds,
            log_scale,
            plausible=plausible,
            integer=integer,
            periodic=periodic,
            hard_bounds=hard_bounds,
            ordered=ordered,
            gap=gap,
        )
        paper = strategy if isinstance(strategy, PaperStrategy) else None
        if paper is None and one_of(strategy, "strategy", ("default", "paper")) == "paper":
            paper = PaperStrategy()
        if paper is not None and not (box.is_plain and guide is None):
            raise ValueError(
                "strategy='paper' needs continuous parameters in a finite box. Use the default "
                "strategy for plausible, integer, periodic, ordered and guide."
            )
        queued = box.points(
            np.empty((0, box.dimension)) if initial_points is None else initial_points,
            "initial_points",
        )
        if not box.contains(queued).all():
            raise ValueError(f"initial_points must lie in the box ({box.describe()}).")
        if n_initial is not None and len(queued):
            raise ValueError("Give n_initial or initial_points, not both.")
        size = len(queued) or (
            default_design_size(box.dimension)
            if n_initial is None
            else whole_number(n_initial, "n_initial")
        )
        if size > MAX_EVALUATIONS:
            raise ValueError(
                f"n_initial and initial_points allow at most {MAX_EVALUATIONS:,} points."
            )
        if seed is None or isinstance(seed, np.random.Generator):
            seed = int.from_bytes(np.random.default_rng(seed).bytes(16))
        entropy = whole_number(seed, "seed", 0)
        self._start(
            State(
                box,
                paper,
                entropy,
                fraction(tolerance, "tolerance"),
                size,
                tuple(map(tuple, box.wrap(queued).tolist())),
                thoroughness=not_negative(thoroughness, "thoroughness"),
                is_guided=guide is not None,
                guide=CheckedGuide.of(guide, box.names),
            )
        )

    def _start(self, state: State, file: store.Version | None = None) -> None:
        self._state, self._file = state, file
        self._cached = Analysis(state)
        self._snapshot: Posterior | None = None
        self._stop_reason: str | None = None

    @property
    def _analysis(self) -> Analysis:
        old, new = self._cached.state, self._state
        is_same = old.evaluations is new.evaluations and old.box is new.box
        if not is_same or (old.tolerance, old.thoroughness) != (new.tolerance, new.thoroughness):
            self._cached = Analysis(new)
        return self._cached

    def _credited(self) -> State:
        """With a record of the stop, if it has converged, for when further points are added."""
        state = self._state
        return attrs.evolve(state, n_searched=len(state.evaluations)) if self.converged else state

    @single_threaded
    def ask(self, n: int | None = None) -> Array:
        """The next point to evaluate, (d,), or the next n, (n, d). They are pending until told.

        If every parameter is integer and fewer than n points are left, it gives those.
        """
        state, count = self._state, 1 if n is None else whole_number(n, "n")
        if count > MAX_EVALUATIONS:
            raise ValueError(
                f"n must be at most {MAX_EVALUATIONS:,}, the most points that a sampler holds."
            )
        if self.exhausted:
            raise ValueError(
                f"Every point of the box ({state.box.describe()}) is told or pending, so there is "
                "none to ask. Check sampler.exhausted first, or call widen()."
            )
        if not state.pending and len(state.evaluations) >= state.n_initial:  # it needs a fit anyway
            state = self._credited()
        for _ in range(count):
            state = state if state.is_exhausted else ask_one(state, self._analysis)
        before, self._state = self._state, state
        points = state.stack(state.pending[len(before.pending) :])
        issue(*dropped_guide(state.guide_fault * (not before.guide_fault)))
        return points[0] if n is None else points

    def tell(
        self,
        alpha: Points,
        logpost: ArrayLike,
        *,
        noise_sd: ArrayLike = 0.0,
        extras: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
        gradient: Any = None,
    ) -> None:
        """Record log p(y | alpha) + log p(alpha) at a point (d,), or at points (n, d).

        The points need not have been asked, and may be rounded. -inf is zero density; NaN is a
        failed evaluation. `noise_sd` declares Monte Carlo error, and `extras` are further outputs,
        for the history and for `Posterior.draws`. `gradient` is that of `logpost` in the user's
        units, shaped like alpha, with None or NaN where it is unknown. Bad input raises, and none
        of the batch is recorded.

        The same result told twice counts once. A different value at the same point replaces the
        old one with a warning, unless both declare noise: then both are kept. A failure never
        replaces a value.
        """
        state = self._state
        results = telling.read_results(state.box, alpha, logpost, noise_sd, extras, gradient)
        self._record(results)
        long_run = 300  # the budget that noise is judged by, in a loop whose own is unknown
        if (sds := [r.noise_sd for r in results if r.noise_sd]) and not any(
            e.noise_sd for e in state.evaluations
        ):
            forecast = Forecast.before(float(np.median(sds)), state.tolerance, state.box.dimension)
            issue(*forecast.doubts(long_run))

    def fail(self, alpha: Points, reason: str) -> None:
        """Tell NaN, with a reason to keep in the history."""
        points = self._state.box.points(alpha, "alpha").tolist()
        self._record(
            [
                Evaluation(tuple(point), None, message=telling.shorten(str(reason)))
                for point in points
            ]
        )

    def _record(self, results: Sequence[Evaluation]) -> None:
        before = self._state
        after, notes = telling.record(before, results)
        last = after.evaluations[len(before.evaluations) - 1 :][:2]
        if before.evaluations and [e.asked for e in last] == [True, False]:  # others' points join
            after = attrs.evolve(after, n_searched=self._credited().n_searched)
        self._state = after
        if before.checks and (fault := Audit.of(self._state).fault) and not Audit.of(before).fault:
            notes += dropped_gradients(fault)
        issue(*notes, stacklevel=3)

    def give_up(self, alpha: Points) -> None:
        """Drop pending points. Nothing is recorded; their region may be asked again."""
        self._state = telling.given_up(self._state, self._state.box.points(alpha, "alpha"))

    def retry_failed(self) -> Array:
        """Make the failed points pending, and return them (n, d). `run` evaluates them first."""
        self._reopen([e.point for e in self._state.evaluations if e.logpost is None])
        return self.failed

    def _reopen(self, points: Sequence[tuple[float, ...]]) -> None:
        self._state = attrs.evolve(
            self._state, pending=tuple(dict.fromkeys([*self._state.pending, *points]))
        )

    def widen(self, bounds: Bounds) -> None:
        """Enlarge the box, keeping every evaluation. A mapping need name only what changes."""
        old, new = self._state.box, self._state.box.widened(bounds)
        if self._state.strategy is not None and not new.is_plain:
            raise ValueError("bounds must be finite under strategy='paper'.")
        if new.bounds != old.bounds:
            former = (*self._state.former_bounds, old.bounds)
            self._state = attrs.evolve(
                self._state,
                box=new,
                former_bounds=former,
                warm_start={},
                n_searched=0,
            )

    def reweighted(self, log_ratio: Callable[[Array], ArrayLike]) -> BossSampler:
        """A new sampler for `logpost + log_ratio(alphas)`, as under another prior.

        `log_ratio` takes (m, d) points to (m,) values: log new prior - log old prior. Every
        evaluation is kept, and so is the search for other modes, unless the ratio lifts ground that
        was dismissed. Convergence is judged afresh; tell the new sampler the new log posterior.
        """
        sampler = type(self).__new__(type(self))
        sampler._start(reweighted(self._credited(), log_ratio))
        return sampler

    @property
    def tolerance(self) -> float:
        """The total-variation error at which it counts as converged. It may be set at any time."""
        return self._state.tolerance

    @tolerance.setter
    def tolerance(self, value: float) -> None:
        self._state = attrs.evolve(self._state, tolerance=fraction(value, "tolerance"))
        self._stop_reason = None

    @property
    def thoroughness(self) -> float:
        """How hard it looks for other modes. It may be set at any time."""
        return self._state.thoroughness

    @thoroughness.setter
    def thoroughness(self, value: float) -> None:
        self._state = self._state.searching(not_negative(value, "thoroughness"))
        self._stop_reason = None

    def __setattr__(self, name: str, value: Any) -> None:
        is_settable = hasattr(type(self), name) or type(self) is not BossSampler
        if (
            not (is_settable or name.startswith("_"))
            and name in inspect.signature(BossSampler).parameters
        ):
            finding = f"Setting sampler.{name} has no effect, as that is fixed when it is made."
            issue(Doubt("fixed", finding, "Make a new sampler, and tell it this one's history."))
        super().__setattr__(name, value)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the parameters, in the order of alpha."""
        return self._state.box.names

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """(low, high) by name."""
        return dict(zip(self.names, self._state.box.bounds, strict=True))

    @property
    def n_evaluations(self) -> int:
        """The successful ones, -inf included."""
        return sum(e.logpost is not None for e in self._state.evaluations)

    @property
    def pending(self) -> Array:
        """(n, d): asked, and neither told nor given up."""
        return self._state.stack(self._state.pending)

    @property
    def failed(self) -> Array:
        """(n, d): where the evaluation failed. The reasons are in `history`."""
        return self._state.points[np.isnan(self._state.values)]

    @property
    def history(self) -> dict[str, Any]:
        """Columns by name, one row an evaluation, as `pandas.DataFrame` takes them."""
        return copy.deepcopy(self._state.table())

    @property
    @single_threaded
    def diagnostics(self) -> Diagnostics:
        """Why the posterior has converged, or has not."""
        return self._analysis.diagnostics

    @property
    @single_threaded
    def converged(self) -> bool:
        """Whether every test in `diagnostics` is passed."""
        return self._analysis.converged

    @property
    def exhausted(self) -> bool:
        """Whether no point is left to ask, as can happen if every parameter is integer."""
        return self._state.is_exhausted

    @property
    def stop_reason(self) -> str | None:
        """Why `run` stopped: "converged", "budget", "time_budget", "callback" or "exhausted"."""
        return self._stop_reason

    @single_threaded
    def _posterior(self, method: str = "auto", k: int = 7, interpolant: str = "gp") -> Posterior:
        analysis = self._analysis
        if not analysis.has_enough:
            raise ValueError(
                f"A surrogate needs at least {analysis.least_data} evaluations with a finite "
                f"logpost; there are {analysis.n_usable}. Ask and tell more points."
            )
        posterior, last = Posterior(analysis, method, k, interpolant), self._snapshot
        if last is None or attrs.astuple(last, recurse=False) != (analysis, method, k, interpolant):
            self._snapshot = last = posterior
        return last

    def surrogate(self, *, method: str = "auto", k: int = 7, interpolant: str = "gp") -> Posterior:
        """The posterior as now known: an immutable snapshot. It warns if it is doubtful.

        `method` normalises it: "grid", "importance", "aghq" (with k nodes an axis) or "mcmc".
        "auto" is a grid in one dimension and importance sampling above. In one dimension,
        `interpolant="spline"` joins the evaluations by a natural cubic spline and not by the GP.
        """
        posterior = self._posterior(method, k, interpolant)
        issue(*posterior._doubts)
        return posterior

    def quadrature_points(self, k: int = 4, *, method: str = "moments") -> QuadratureRule:
        """Points and weights with which to average the conditional fits over alpha.

        "moments" gives each mode its share of the mass: k Gauss nodes a mode in one dimension,
        and in more, positive weights that match each mode's moments. "aghq" is the paper's rule,
        with k^d nodes round the highest mode. "spread" gives about k points, spread over the mass:
        use 100 or so for the tails of a quantity that alpha nearly determines.
        """
        posterior = self._posterior()
        rule, doubts = posterior._rule(
            whole_number(k, "k"), one_of(method, "method", ("moments", "aghq", "spread"))
        )
        issue(*posterior._doubts, *doubts)
        return rule

    def plot_convergence(self, *, ax: Any = None) -> Any:
        """The diagnostics as evaluations grew, refitted at a dozen stages. Returns the axes."""
        self._posterior()
        return plots.convergence(self._state, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the sampler as JSON, atomically.

        If it was loaded from that file or last saved to it, what others have saved there since is
        merged into both. Any other file is replaced.
        """
        self._file, notes = store.save(self._state, self._file, Path(path))
        self._state = self._file.state
        issue(*notes)

    def _catch_up(self, path: Path) -> None:
        self._state, self._file, notes = store.caught_up(self._state, self._file, path)
        issue(*notes)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        strategy: PaperStrategy | None = None,
        guide: Callable[[Array], ArrayLike] | Posterior | None = None,
    ) -> BossSampler:
        """Read what `save` wrote; it runs no code. `strategy` and `guide` supply yours again."""
        if not isinstance(strategy, PaperStrategy | None):
            raise TypeError(
                "strategy must be the PaperStrategy that holds your own functions, or be left out."
            )
        sampler, file = cls.__new__(cls), store.read(Path(path), strategy)
        state = file.state
        if guide is not None and state.strategy is not None:
            raise ValueError(f"{path} has strategy='paper', which takes no guide. Leave it out.")
        if guide is not None:
            state = attrs.evolve(
                state, is_guided=True, guide=CheckedGuide.of(guide, state.box.names)
            )
        elif state.is_guided and not state.guide_fault:
            issue(LOST_GUIDE)
        sampler._start(state, file)
        return sampler

    @classmethod
    @contextlib.contextmanager
    def transaction(
        cls,
        path: str | os.PathLike[str],
        *,
        strategy: PaperStrategy | None = None,
        guide: Callable[[Array], ArrayLike] | Posterior | None = None,
    ) -> Iterator[BossSampler]:
        """For a `with` block: load, change and save, while every other save to that file waits.

        Concurrent asks then get distinct points. Evaluate outside the block. If it raises, nothing
        is saved.
        """
        with lock.editing(target := Path(path).absolute()):
            sampler = cls.load(target, strategy=strategy, guide=guide)
            loaded = sampler._state
            yield sampler
            if sampler._state is not loaded:
                sampler.save(target)

    def __getstate__(self) -> dict[str, Any]:
        return checkpoint.to_pickled(self._state)

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self._start(checkpoint.from_pickled(saved))

    def __repr__(self) -> str:
        state, values = self._state, self._state.values
        rows = [
            ["box", state.box.describe()],
            [
                "evaluations",
                f"{self.n_evaluations} told, {len(self.failed)} failed, {len(state.pending)} "
                "pending",
            ],
        ]
        if np.isfinite(values).any():
            best = np.nanargmax(values)
            rows.append(
                [
                    "highest",
                    f"{values[best]:.3f} at " + ", ".join(f"{x:.7g}" for x in state.points[best]),
                ]
            )
        if self._stop_reason:
            rows.append(["run stopped", self._stop_reason])
        if state.is_guided:
            use = "dropped" if state.guide_fault else "missing" if state.guide is None else "in use"
            rows.append(["guide", use])
        strategy = "default" if state.strategy is None else "paper"
        return f"BossSampler, {strategy} strategy\n{table(rows, numeric=False)}"

    def summary(self) -> str:
        """The state of the run, and the diagnostics."""
        return Report(f"{self!r}\n\n{self.diagnostics!r}")
