"""Whether a posterior can be trusted yet, and why or why not."""

from __future__ import annotations

import math

import attrs

from .._base.doubts import Doubt, texts
from .._base.pickling import Saved
from .._base.tables import Report, table
from .noise import Forecast, noisiness

_NOTABLE_BOUND_MASS = 0.01
FLAT = Doubt(
    "flat",
    "Every finite value is the same, so the posterior is flat.",
    "Check that the function uses alpha, and that a program prints nothing after its result: R's "
    "dev.off() prints 1.",
)
LOST_GUIDE = Doubt(
    "lost guide",
    "This run was made with a guide, which a checkpoint cannot hold. Every evaluation is kept, but "
    "the search and the posterior now do without the guide, and may lack peaks that it showed.",
    "Pass it again, as in BossSampler.load(path, guide=...).",
)


def dropped_guide(fault: str) -> list[Doubt]:
    finding = f"The guide {fault}. It was dropped, and the search goes on without it."
    return [Doubt("dropped guide", finding)] * bool(fault)


def dropped_gradients(fault: str) -> list[Doubt]:
    finding = f"The gradients {fault}. The search goes on without them."
    return [Doubt("dropped gradients", finding)] * bool(fault)


def undeclared_noise(sd: float) -> list[Doubt]:
    finding = (
        f"The values have undeclared noise, of SD about {sd:.2g}: so much do they scatter about "
        f"any smooth surface near the top. It is treated as if it had been declared."
    )
    mend = (
        "Noise costs many evaluations. Tighten the tolerances of any solver or optimiser (such as "
        "rtol and atol), fix any random seed, or take more Monte Carlo draws; and then start "
        "afresh."
    )
    return [Doubt("undeclared noise", finding, mend)] * bool(sd)


@attrs.frozen(kw_only=True, repr=False, slots=False)
class Diagnostics(Saved):
    """The tests behind `converged`. docs/diagnostics.md explains each, and what none can see.

    Distances are total variation: the largest error in the probability of any event. Gaps are
    fractions of the box's width: `widest_gap` counts for more on high ground, and `hiding_width`
    is the plain width.
    """

    tolerance: float
    n_evaluations: int
    min_evaluations: int
    n_in_bulk: int = 0
    min_in_bulk: int = 1
    distance_error: float = 1.0
    evidence_error: float = math.inf
    prediction_error: float = 1.0
    widest_gap: float = 1.0
    allowed_gap: float = 0.0
    n_leads: int = 0
    hiding_width: float = math.inf
    open_tails: tuple[str, ...] = ()
    staircase: bool = False
    flat: bool = False
    bound_mass: float = 0.0
    bound: str = "a bound"
    is_guided: bool = False
    guide_fault: str = ""
    lacks_guide: bool = False
    n_slopes: int = 0
    has_unchecked_slopes: bool = False
    gradient_fault: str = ""
    noise_sd: float = 0.0
    measured_noise: float = 0.0
    dimension: int = 1

    @property
    def _forecast(self) -> Forecast:
        error = max(self.distance_error, self.evidence_error / 2)
        return Forecast.before(self.noise_sd, self.tolerance, self.dimension).measured(
            error, self.n_evaluations, self.n_in_bulk, self.dimension
        )

    @property
    def evaluations_needed(self) -> int | None:
        """In all, to average declared noise down to the tolerance: right to a factor of 2 or 3.

        Above four dimensions the posterior's shape can cost several times more.
        None where noise is not what limits the run.
        """
        is_noisy = noisiness(self.noise_sd, self.tolerance) > 0
        return math.ceil(self._forecast.n_needed) if is_noisy else None

    @property
    def _evidence_margin(self) -> str:
        """To follow the log evidence, in a summary."""
        if not math.isfinite(self.evidence_error):
            return ", which may yet move by any amount"
        proviso = " if no other mode is found" * (not self.converged)
        return f" ± {max(self.evidence_error, 0.01):.2f}{proviso}"

    @property
    def _resolution(self) -> str:
        return (
            " The mass that is known is resolved, but other modes may be missing." * self.resolved
        )

    def _mend(self, otherwise: str) -> str:
        is_short = (self.evaluations_needed or 0) > self.n_evaluations
        usual_budget = 100  # run's default
        return (
            self._forecast.advice(max(self.n_evaluations, usual_budget)) if is_short else otherwise
        )

    def _tests(self) -> list[tuple[str, float, float]]:
        return [
            ("estimated error of the posterior", self.distance_error, self.tolerance),
            ("estimated error of log_evidence", self.evidence_error, 2 * self.tolerance),
            ("surprise in the latest evaluations", self.prediction_error, self.tolerance),
            ("widest unexplored gap", self.widest_gap, self.allowed_gap),
        ]

    def _counts(self) -> list[tuple[str, int, int]]:
        return [
            ("finite evaluations", self.n_evaluations, self.min_evaluations),
            ("evaluations where the mass is", self.n_in_bulk, self.min_in_bulk),
        ]

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why it has not converged; empty if it has."""
        few = [
            f"it has {n} {name}, and needs {least}"
            for name, n, least in self._counts()
            if n < least
        ]
        if self.n_evaluations < self.min_evaluations:
            return tuple(few[:1])  # the other tests mean little yet
        large = [
            f"the {name} is {value:.2g}, above {limit:.2g}"
            for name, value, limit in self._tests()
            if not value <= limit
        ]
        unclimbed = [
            "a test of the guide is still to be evaluated"
            if self.is_guided
            else "a possible other mode, or a plausible whole number, is still to be evaluated"
        ] * bool(self.n_leads)
        tails = [
            f"the density has not been seen to die away as {tail} (if it never does, the posterior "
            "is improper: give that parameter a prior or a bound)"
            for tail in self.open_tails
        ]
        unchecked = ["the gradients are still to be checked near the top"]
        return (*tails, *large, *unclimbed, *unchecked * self.has_unchecked_slopes, *few)

    @property
    def converged(self) -> bool:
        return not self.reasons

    @property
    def resolved(self) -> bool:
        """Whether the mass that is known passes its tests, so that only other modes are sought."""
        return attrs.evolve(self, widest_gap=0.0, n_leads=0).converged

    @property
    def _stage(self) -> str:
        if self.resolved and not self.converged:
            return "known mass resolved; searching for other modes"
        return "converged" if self.converged else "not converged"

    @property
    def warnings(self) -> tuple[str, ...]:
        """What a reader of this posterior must be told."""
        return texts(self._doubts)

    @property
    def _doubts(self) -> tuple[Doubt, ...]:
        found = [LOST_GUIDE] * self.lacks_guide + dropped_guide(self.guide_fault)
        found += dropped_gradients(self.gradient_fault)
        found += undeclared_noise(self.measured_noise)
        if self.reasons:
            finding = (
                f"The posterior has not converged: {'; '.join(self.reasons)}.{self._resolution}"
            )
            found.append(Doubt("not converged", finding, self._mend("Evaluate more points.")))
        if self.bound_mass > _NOTABLE_BOUND_MASS:
            found.append(
                Doubt(
                    "cut",
                    f"The box cuts the posterior: {self.bound_mass:.0%} of the mass lies against "
                    f"{self.bound}.",
                    "Call sampler.widen(...) and go on; or, if the prior ends there, declare it in "
                    "hard_bounds.",
                )
            )
        if self.flat:
            found.append(FLAT)
        elif self.staircase:
            found.append(
                Doubt(
                    "staircase",
                    "Distinct points gave identical values, as on a staircase, which a smooth "
                    "surrogate blurs.",
                    "If a parameter is rounded, declare it with integer=[...].",
                )
            )
        return tuple(found)

    def __repr__(self) -> str:
        rows = [
            [name, f"{value:.2g}", f"{limit:.2g}", "ok" if value <= limit else "no"]
            for name, value, limit in self._tests()
        ]
        rows += [
            [name, str(n), str(least), "ok" if n >= least else "no"]
            for name, n, least in self._counts()
        ]
        rows.append(["known mass resolved", "", "", "ok" if self.resolved else "no"])
        rows.append(
            ["other modes still to try", str(self.n_leads), "0", "no" if self.n_leads else "ok"]
        )
        rows += [[f"density as {tail}", "open", "", "no"] for tail in self.open_tails]
        if self.n_slopes:
            rows.append(
                [
                    "derivatives trusted",
                    str(self.n_slopes),
                    "",
                    "no" if self.has_unchecked_slopes else "ok",
                ]
            )
        if self.evaluations_needed and not self.converged:
            rows.append(
                ["evaluations that the noise needs", f"{self.evaluations_needed:,}", "", ""]
            )
        cut = self.bound_mass > _NOTABLE_BOUND_MASS
        rows.append(
            [
                f"mass against {self.bound if cut else 'a bound'}",
                f"{self.bound_mass:.2f}",
                "",
                "cut" if cut else "ok",
            ]
        )
        return Report(
            table(
                [["Converged" if self.converged else "Not converged", "value", "limit", ""], *rows]
            )
        )
