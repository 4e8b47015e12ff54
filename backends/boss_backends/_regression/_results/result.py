"""A fitted regression."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from boss_asktell import BossSampler, Posterior, QuadratureRule
from boss_asktell._base.checks import fraction, one_of, positive, whole_number
from boss_asktell._base.derived import derived, requested
from boss_asktell._base.doubts import Doubt, issue, listening, texts
from boss_asktell._base.memory import require_memory
from boss_asktell._base.pickling import Saved
from boss_asktell._base.progress import counted
from boss_asktell._base.tables import Report, interval_labels, summary_row, table, to_precision
from boss_asktell._base.types import Array, Seed
from boss_asktell._base.weights import summarised

from ..._averaging import at_nodes
from ...lgm import (
    AveragedFit,
    CurvedEstimate,
    Estimate,
    Fit,
    NewObservations,
    OrdinalEstimate,
    SurvivalCurves,
)
from ...lgm._likelihoods.censored import uncensored
from ...lgm._likelihoods.correctable import keeps_density
from ...lgm._results.categories import mean_response
from ...lgm._sample.joint import JointSample
from .._columns.times import pandas
from .._fitting.alpha import Parameter
from .._fitting.plan import Plan
from .._fitting.series import Series
from .._fitting.specification import Specification
from .._language.formula import name_of
from .._language.grammar import split
from .._language.names import name_key
from . import (
    adequacy,
    by_group,
    doubts,
    draws,
    plots,
    quantities,
    readouts,
    residuals,
    survival,
    transforms,
)
from .cycles import Cycle, Cycles
from .readouts import Node
from .sampling import sampled, spread_rule
from .steps import StepPosterior

_MODES_LISTED = 8
_REPLICATES = 50


def averaged(model: Specification, sampler: BossSampler, n_jobs: int | None) -> RegressionFit:
    """With full fits at a few values of alpha, from which its joint sample starts."""
    rule = spread_rule(sampler, 5)
    with counted("Averaging: {} values of the hyperparameters tried"):
        fits = at_nodes(rule, lambda searched: model._fit_at(model._from_search(searched)), n_jobs)
    return RegressionFit(model, sampler, rule.points, rule.weights, tuple(fits))


def _summaries(names: Sequence[str], estimate: Estimate, level: float) -> Iterator[Any]:
    figures = map(np.ravel, (estimate.mean, estimate.sd, *estimate.interval(level)))
    return zip(names, *figures, strict=True)


def in_words(own: Parameter | Cycle, x: float, sd: float) -> str:
    """A value of alpha, to the precision that its SD warrants."""
    if own.kind != "date":
        return to_precision(x, sd / 10) + " days" * (own.kind == "duration")
    return str(
        np.datetime_as_string(own.clock.on_the_wall(x + 0.5 * (sd > 1)), "D" if sd > 1 else "m")
    )


@attrs.frozen(eq=False, slots=False, repr=False)
class RegressionFit(Saved):
    """What `Regression.fit` gives. Everything is in the user's units, with alpha integrated out."""

    model: Specification
    _sampler: BossSampler | None
    _points: Array  # (m, d), as the sampler holds them: where the hyperparameters were searched
    _weights: Array
    _fits: tuple[Fit, ...]
    _heard: list[Doubt] = attrs.Factory(list)  # while it was made, and each time it was used since
    _effort: float = 1.0

    @classmethod
    def _to_plain(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return fields | {"_heard": [doubt.plain() for doubt in fields["_heard"]]}

    @classmethod
    def _from_plain(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return fields | {"_heard": [Doubt(**doubt) for doubt in fields["_heard"]]}

    @contextlib.contextmanager
    def _listening(self) -> Iterator[None]:
        """Issue the doubts that arise within, in a formula's terms, and keep them."""
        heard: list[Doubt] = []
        with listening(heard.append):
            yield
        self._heard.extend(doubt for doubt in dict.fromkeys(heard) if doubt not in self._heard)
        issue(*map(self._plan.voice, dict.fromkeys(heard)), stacklevel=4)

    @property
    def _plan(self) -> Plan:
        return self.model._plan

    @cached_property
    def _sample(self) -> JointSample:
        first = QuadratureRule(self._points, self._weights)
        with counted("Sampling: {} values of the hyperparameters tried"):
            return sampled(
                self.model, self._sampler, self._surrogate[0], first, self._fits, self._effort
            )

    @cached_property
    def _nodes(self) -> list[Node]:
        parts = zip(self._sample.nodes, self._sample.fits, strict=True)
        return [Node(node.weight, node.model, fits, *node.alpha) for node, fits in parts]

    @property
    def monte_carlo_error(self) -> float:
        """Of the table's means, SDs and 95% intervals: about the largest, in posterior SDs.

        It leaves out the error of the surrogate for alpha, which `tolerance` sets.
        """
        return self._sample.error

    def refined(self, effort: float = 4.0) -> RegressionFit:
        """A copy whose sample may cost `effort` times the usual; 4 aims at half the error."""
        found = attrs.evolve(self, heard=list(self._heard), effort=positive(effort, "effort"))
        issue(*map(self._plan.voice, found._sample.doubts))
        return found

    @cached_property
    def _surrogate(self) -> tuple[Posterior | None, list[Doubt]]:
        """Of alpha as the sampler holds it, and the doubts about that."""
        with listening((heard := list[Doubt]()).append):
            return None if self._sampler is None else self._sampler.surrogate(), heard

    @cached_property
    def posterior(self) -> Posterior | None:
        """Of alpha, with any dates in days from 1970; None if there is no alpha."""
        found, heard = self._surrogate
        if found is None or all(parameter.edges is None for parameter in self._plan.parameters):
            return found
        return StepPosterior(found, heard, self._plan, self)

    @property
    def sampler(self) -> BossSampler | None:
        """A copy of the one that was run. There, the parameter of a step counts stretches."""
        return copy.copy(self._sampler)

    @property
    def log_evidence(self) -> float:
        """log p(y). It depends on the priors, the default ones too."""
        return (
            self._fits[0].log_marginal_likelihood
            if self.posterior is None
            else self.posterior.log_evidence
        )

    @property
    def history(self) -> Any:
        """The evaluations, as a DataFrame. A step is given by the middle of its stretch."""
        columns = {} if self._sampler is None else self._sampler.history
        for own in self._plan.parameters:
            columns[own.name] = own.clock.shown(own.value(columns[own.name]), own.kind)
        return pandas().DataFrame(columns)

    @cached_property
    def _doubts_of_evaluations(self) -> dict[Doubt, bool]:
        return {} if self._sampler is None else doubts.of_evaluations(self._sampler)

    @property
    def _doubts_of_fits(self) -> list[Doubt]:
        mixed = AveragedFit(QuadratureRule(self._points, self._weights), self._fits)
        found = (self._fits[0] if self._sampler is None else mixed)._doubts
        negligible = 1e-3  # of the weight: a doubtful fit with less can move no interval
        return [doubt for doubt in found if doubt.figures.get("share", 1) >= negligible]

    @cached_property
    def _checked(self) -> list[Doubt]:
        """Of the posterior of alpha, the fits and the evaluations."""
        plan, posterior, attempted = self._plan, self.posterior, doubts.attempted
        best = self._fits[np.argmax(self._weights)]
        if (exact := attempted("the noise", adequacy.of_exactness, plan, best)) and exact[0].about:
            return exact  # any other doubt would only follow from that
        found = (
            [] if posterior is None else doubts.of_alpha(self.model, posterior, self._surrogate[1])
        )
        found += [*exact, *self._doubts_of_fits, *self._sample.doubts]
        if posterior is not None and not any(doubt.kind == "unlimited" for doubt in found):
            check = adequacy.of_default_priors
            found += attempted("the default priors", check, plan, self._nodes, posterior)
        found = list(map(plan.voice, found))
        known = plan, self._nodes, self._sample.watched, [*self.model._doubts, *found]
        found += attempted("the coefficients", doubts.of_coefficients, *known)
        found += attempted("the terms", doubts.of_terms, plan, best)
        found += attempted("the knots", adequacy.of_knots, plan, best)
        return found + [doubt for doubt, near in self._doubts_of_evaluations.items() if near]

    @property
    def _doubts(self) -> list[Doubt]:
        return [doubt for doubt in self._checked if doubt.kind != doubts.UNCHECKED]

    @property
    def _notes(self) -> list[Doubt]:
        found = [doubt for doubt, near in self._doubts_of_evaluations.items() if not near]
        found += [doubt for doubt in self._checked if doubt.kind == doubts.UNCHECKED]
        if self.posterior is not None:
            found += doubts.attempted(
                "close kinks", doubts.of_close_kinks, self._plan, self.posterior
            )
        return found

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every doubt issued for it: of the data, the fit, and its tables and predictions."""
        return texts([*self.model._doubts, *map(self._plan.voice, self._heard), *self._doubts])

    @cached_property
    def coefficients(self) -> Estimate:
        """The fixed effects, in the order of the table."""
        labels, sample = self._plan.coefficient_labels, self._sample
        shown = np.arange(len(labels))
        found = (
            node.readout(dict(own.blocks), np.zeros(own.n_watched), known).at(shown)
            for node, own, known in zip(self._nodes, sample.nodes, sample.watched, strict=True)
        )
        return Estimate(tuple(found), tuple(labels))

    @cached_property
    def _thresholds(self) -> Estimate:
        return readouts.thresholds(self._plan, self._nodes)

    @cached_property
    def _cycles(self) -> Cycles:
        return Cycles.of(self._plan, self._nodes)

    @cached_property
    def _sampled_rows(self) -> list[tuple[dict[str, Array], Array]]:
        """Weighted draws of the hyperparameters; and of each cycle's amplitude and peak."""
        found = [self._cycles.sample(self._nodes)] if self._cycles.found else []
        if (theta := self._sample.theta) is None:
            return found
        rows = readouts.hyperparameter_rows(self._plan, self._fits[0].model, theta.points)
        return [(rows, theta.weights), *found]

    def _rows(self, level: float) -> list[tuple[str, float, float, float, float]]:
        fraction(level, "level")
        rows: list[Any] = []
        for name in self.model.names if self.posterior else ():
            marginal = self.posterior.marginal(name)  # type: ignore[union-attr]
            rows.append((name, marginal.mean, marginal.sd, *marginal.interval(level)))
        if self._plan.coefficient_labels:
            rows += _summaries(self.coefficients._labels or (), self.coefficients, level)
        if names := readouts.threshold_names(self._plan):
            rows += _summaries(names, self._thresholds, level)
        for values, weights in (pair for pair in self._sampled_rows if pair[0]):
            rows += zip(
                values, *summarised(np.transpose([*values.values()]), weights, level), strict=True
            )
        return rows

    @property
    def _times(self) -> dict[Any, Parameter | Cycle]:
        """The rows that are dates or durations."""
        every: dict[str, Parameter | Cycle] = {own.name: own for own in self._plan.parameters}
        every |= {cycle.names[1]: cycle for cycle in self._cycles.found}
        return {name: own for name, own in every.items() if own.kind != "number"}

    def table(self, level: float = 0.95) -> Any:
        """A DataFrame of alpha, the fixed effects and the hyperparameters: mean, sd and interval.

        The row of an alpha that is a date or a duration holds those.
        """
        pd, rows = pandas(), [list(row) for row in self._rows(level)]
        for row in rows:
            if (own := self._times.get(row[0])) is not None:
                mean, _, low, high = own.clock.shown(np.array(row[1:]), own.kind)
                row[1:] = mean, own.clock.shown(np.array(row[2:3]), "duration")[0], low, high
        names = [row.pop(0) for row in rows]
        return pd.DataFrame(rows, index=names, columns=["mean", "sd", *interval_labels(level)])

    def _about_alpha(self) -> list[str]:
        if (posterior := self.posterior) is None:
            return [f"log evidence {self.log_evidence:.2f}"]
        status, parameters = posterior.diagnostics, self._plan.parameters
        lines = [
            f"log evidence {self.log_evidence:.2f}{status._evidence_margin}, from "
            f"{len(self.history)} evaluations; {'' if status.converged else 'not '}converged"
        ]
        listed = posterior.modes[:_MODES_LISTED] if posterior.modes[0][1] < 1 - 1e-9 else ()
        for (place, mass), sds in zip(listed, posterior.mode_sds, strict=False):
            where = [
                f"{p.name} = {in_words(p, x, sd)}"
                for p, x, sd in zip(parameters, place, sds, strict=True)
            ]
            lines.append(f"A mode with {mass:.1%} of the mass is at {', '.join(where)}.")
        if (rest := 1 - sum(mass for _, mass in listed)) > 0.005 and listed:
            lines.append(f"Lesser modes hold {rest:.1%}.")
        if status.guide_fault:
            lines.append(f"The scan of alpha {status.guide_fault}, so the search did without it.")
        if status.hiding_width and not status.is_guided:
            width = (
                f"narrower than {100 * status.hiding_width:.2g}% of alpha's range"
                if status.hiding_width < 1
                else "without long slopes"
            )
            lines.append(f"A peak {width} could still be hiding.")
        return lines

    def summary(self, level: float = 0.95) -> str:
        """The table, the evidence, the priors and every warning."""
        rows = [["", "mean", "sd", *interval_labels(level)]]
        for name, mean, sd, *ends in self._rows(level):
            rows.append(summary_row(name, sd, [mean], ends))
            if (own := self._times.get(name)) is not None:
                middle, low, high = (in_words(own, x, sd) for x in (mean, *ends))
                rows[-1][1:] = middle, f"{rows[-1][2]} days", low, high
        error = (
            f"The table's Monte Carlo error is about {max(self.monte_carlo_error, 0.01):.2f} SDs."
        )
        parts = [
            self.model._heading,
            table(rows),
            "\n".join([*self._about_alpha(), *[error] * bool(self.monte_carlo_error)]),
            self.model._prior_table,
        ]
        lines = [f"Warning: {text}" for text in self.warnings]
        lines += [f"Note: {doubt}" for doubt in self._notes]
        return Report("\n\n".join([*parts, "\n".join(lines)]).rstrip())

    def __repr__(self) -> str:
        return self.summary()

    @property
    def terms(self) -> tuple[str, ...]:
        """The names that `effect` takes."""
        return tuple(readouts.term_names(self._plan))

    def effect(self, *terms: str, data: Any = None) -> Estimate:
        """A term, or a sum of terms, at the data's rows or at new ones, on the link's scale.

        Fixed effects and smooths are measured from their average over the data, unless
        "Intercept" is among the terms.
        """
        known = {frozenset(split(name_key(name), ":")): name for name in self.terms}
        chosen = []
        for name in terms or ("",):
            key = name_key(name[1:-1] if name.startswith("(") and name.endswith(")") else name)
            if name not in self.terms and frozenset(split(key, ":")) not in known:
                raise ValueError(f"There is no term {name!r}. The terms are {list(self.terms)}.")
            chosen.append(name if name in self.terms else known[frozenset(split(key, ":"))])
        with self._listening():
            return Estimate(self._readouts(data, chosen, set(), whole=False)[1])

    def _readouts(
        self, data: Any, terms: list[str], more: set[str], **how: bool
    ) -> tuple[Any, Any]:
        """The rows, with the columns that those terms and `more` need; and the terms' sum there."""
        plan = self._plan
        if data is None:
            try:
                return self._readouts(plan.own_rows(), terms, more, **how)
            except ValueError as error:
                if plan.with_uncounted is plan.data:
                    raise
                finding = (
                    f"The rows of frequency 0 are left out, as some cannot be predicted. {error}"
                )
                issue(Doubt("uncounted", finding))
                data = plan.data
        names = readouts.columns_of(plan, terms) | more
        rows = data.rows(plan, names) if isinstance(data, Series) else plan.new_rows(data, names)
        found = readouts.readouts(plan, self._nodes, rows, terms, **how)
        if {name_of(p) for p in plan.fixed.coding.products if p} <= set(terms):
            issue(*doubts.of_new_rows(plan, max(self._nodes, key=lambda node: node.weight), rows))
        return rows, found

    def _terms_with(self, groups: bool) -> list[str]:
        grouped = [effect.name for effect in self._plan.effects if effect.is_by_group]
        return [name for name in self.terms if groups or name not in grouped]

    def predict(
        self,
        data: Any = None,
        *,
        kind: str = "mean",
        groups: bool = True,
        scale: str = "modelled",
        series: bool = False,
    ) -> Estimate:
        """At new rows, or at the data's: the "mean" response, its "link", or an "observation".

        A new level of a group gets a fresh effect from its population. `groups=False` sets all
        group effects to 0, and needs none of their columns. A binomial's mean is a probability,
        and Cox's a hazard ratio to the average row. An ordinal's is the mean score, and
        `kind="probability"` gives its (rows, categories).

        After `log(y) ~ ...`, or any other monotone transform, those are of log(y).
        `scale="original"` gives them for y itself, whose "median" differs from its "mean".

        With `series=True` the frame is a whole series, for `lag` and `carryover`. It is read as the
        fitted one was, so its first rows are left out if their lags are not in it.
        """
        data = Series([data]) if series and data is not None else data
        plan, response = self._plan, self._plan.response
        own = ("probability",) * bool(categories := response.family.categories)
        own += ("median",) * response.family.is_identity
        kind = one_of(kind, "kind", ("mean", "link", "observation", *own))
        is_original = one_of(scale, "scale", ("modelled", "original")) == "original"
        if is_original and not response.is_as_given and kind != "link":
            return self._untransformed(data, kind, groups)
        kind = "mean" if kind == "median" else kind  # the noise is symmetric
        if kind == "observation" and response.family.is_relative:
            raise ValueError("kind='observation' needs a baseline hazard, which Cox's model lacks.")
        if kind == "observation" and response.varies:
            raise ValueError(
                "kind='observation' needs a response and weights that are free of alpha."
            )
        terms = self._terms_with(groups)
        more = response.columns_for_new_rows() if kind == "observation" else set()
        spared = set() if kind == "observation" else readouts.terms_of_noise(plan)
        with self._listening():
            rows, found = self._readouts(
                data,
                [name for name in terms if name not in spared],
                more | plan.columns_of_curve,
                whole=True,
                as_shown=kind == "link",
                noise=not spared,
            )
        if plan.variation is not None and kind == "link":
            return CurvedEstimate(found, kind=kind)
        if kind == "probability":
            return OrdinalEstimate(found, kind=kind, names=categories)
        if kind != "observation":
            return mean_response(found) if kind == "mean" else Estimate(found)
        likelihood = uncensored(plan.likelihood(rows, plan.scale(plan.central)))
        if not keeps_density(likelihood, "_distribution"):
            raise ValueError("kind='observation' needs one of the built-in families.")
        if plan.variation is not None:
            return CurvedEstimate(found, kind=kind, likelihood=likelihood)
        return NewObservations(
            found, None, response.family.totals(likelihood), likelihood=likelihood
        )

    def _untransformed(self, data: Any, kind: str, groups: bool) -> Estimate:
        plan, response = self._plan, self._plan.response
        transforms.require_inverse(plan, kind)
        more = set() if kind == "median" else response.columns_for_new_rows()
        with self._listening():
            more |= plan.columns_of_curve
            rows, found = self._readouts(data, self._terms_with(groups), more, whole=True)
            return transforms.untransformed(plan, self._nodes, rows, found, kind)

    def contrast(
        self,
        first: Any,
        second: Any,
        *,
        ratio: bool = False,
        average: bool = False,
        groups: bool = True,
        kind: str = "mean",
        scale: str = "modelled",
        weights: Any = None,
        series: bool = False,
    ) -> Estimate:
        """The mean response in the first frame, less that in the second, or over it; row by row.

        `average` compares their averages over the rows, each counted as often as any `freq` of
        the formula says there, times its `weights`: a column's name, a number a row, or "trials".
        `groups`, `scale`, `series` and `kind` are as in `predict`, which may here be "mean",
        "median" or an ordinal's "probability".
        """
        plan, family = self._plan, self._plan.response.family
        one_of(kind, "kind", ("mean", "median", "probability"))
        if weights is not None and not average:
            raise ValueError("weights are for an average over the rows. Pass average=True.")
        frames = quantities.paired(plan, first, second, weights)
        both = (
            Series(frames) if series else pandas().concat(frames, join="inner", ignore_index=True)
        )
        means = self.predict(both, kind=kind, groups=groups, scale=scale)
        with self._listening():
            if ratio and scale != "original":
                issue(*transforms.doubt_the_ratio(plan))
            shares = quantities.shares(plan, frames, weights) if average else None
            if shares is not None and isinstance(both, Series):
                kept = both.rows(
                    plan,
                    readouts.columns_of(plan, self._terms_with(groups)) | plan.columns_of_curve,
                ).rows
                shares = shares.ravel()[kept].reshape(2, -1)
                shares = shares / shares.sum(axis=1, keepdims=True)
            is_linear = family.is_identity and type(means) is Estimate
            return quantities.contrast(means, shares, is_linear=is_linear, ratio=ratio)

    def survival(self, data: Any, times: Any, *, groups: bool = True) -> SurvivalCurves:
        """The chance of no event by each time, of shape (rows, times).

        That of a Cox fit holds the uncertainty of the baseline too. A "weibull" or "lognormal"
        fit's goes on beyond the follow-up. `groups` is as in `predict`.
        """
        terms = self._terms_with(groups), self._terms_with(True)
        with self._listening():
            return survival.curves(self._plan, self._nodes, data, times, *terms)

    def residuals(self, seed: Seed = None, *, kind: str | None = None) -> Any:
        """A Series of randomised quantile residuals: standard normal, if the model is right.

        Each sets a row against its distribution given the other rows; in a series, given the
        earlier ones. `kind="conditional"` takes the fitted effects as known instead, which shrinks
        the residuals where there are many. A row is repeated by any `freq`. For Cox's model
        `kind` is "martingale" (the default), "deviance", "cox-snell", or "schoenfeld", which is a
        DataFrame with a row for each event.
        """
        rng = np.random.default_rng(seed)
        return residuals.residuals(self._plan, self._nodes, self.model._index, kind, rng)

    def plot_residuals(self, *, seed: Seed = 0, figure: Any = None) -> Any:
        """Residuals against the predictor and against their law; and the data among replicates."""
        rng, replicates = np.random.default_rng(seed), None
        likelihood = self._fits[0].model.likelihood
        is_comparable = likelihood is uncensored(likelihood) and not self._plan.response.varies
        if keeps_density(likelihood, "_distribution") and is_comparable:
            new: Any = self.predict(self._plan.data, kind="observation")
            if self._plan.freq is not None:
                new = new._at(residuals.thinned(new._likelihood._row_of_each()))
            replicates = new.sample(_REPLICATES, rng)
        return residuals.plot(self._plan, self._nodes, replicates, rng, figure)

    def plot_terms(self, *, level: float = 0.95, figure: Any = None) -> Any:
        """A panel for each term and each alpha. Terms of the same columns are summed."""
        with self._listening():
            return plots.terms(self._plan, self._nodes, self.posterior, level, figure)

    def plot_fit(
        self,
        x: str | None = None,
        *,
        by: str | None = None,
        panels: bool = False,
        fold: Any = None,
        level: float = 0.95,
        ax: Any = None,
    ) -> Any:
        """The mean response over the data, against the column `x`.

        `by` gives each level of a column a colour, with its own group effects; or a panel, if
        `panels`, and then the figure is returned. Other columns are held at a typical value. `fold`
        is a period, or the name of one in alpha. With none of these, a model of several covariates
        shows observed against fitted.
        """
        with self._listening():
            if x is None and by is None and fold is None:
                return plots.fit(self._plan, self._nodes, level, ax)
            return by_group.plot(self._plan, self._nodes, x, by, fold, level, ax, panels=panels)

    def group_table(self, by: str | None = None, *, level: float = 0.95) -> Any:
        """A DataFrame like `table`, of each group's own value of each alpha that varies.

        Its index is the parameter and the level of the column `by`, which is by default that of the
        group effects. A covariate that changes within a group is taken at a typical value there.
        """
        with self._listening():
            return by_group.table(self._plan, self._nodes, by, fraction(level, "level"))

    def _affordable(self, n: int, by_row: int) -> int:
        """That many draws, which also hold `by_row` values for each row of the data."""
        plan, n = self._plan, whole_number(n, "n")
        width = len(self.model.names) + len(plan.fixed.shown) + len(plan.rows)
        latent = len(self._sample.fits[0].latent[0]) * max(
            f.weights.max() * a.weight
            for a, f in zip(self._sample.nodes, self._sample.fits, strict=True)
        )
        each = 20 + 3 * latent + 4 * width + 3 * by_row * plan.data.n_rows
        require_memory(n * each, f"A sample of {n:,} draws", "Ask for fewer.")
        return n

    def draws(self, n: int = 4000, seed: Seed = None) -> Any:
        """A DataFrame of n joint draws, with a column for each row of `table`.

        `to_arviz` holds the same draws, given the same n and seed.
        """
        rng, n = np.random.default_rng(seed), self._affordable(n, 0)
        with self._listening(), counted("Drawing: {} values of the hyperparameters tried"):
            columns = draws.table_rows(self._plan, self._nodes, self._sample, self._cycles, n, rng)
        for name, own in self._times.items():
            columns[name] = own.clock.shown(columns[name], own.kind)
        return pandas().DataFrame(columns)

    @cached_property
    def _kept_draws(self) -> Any:
        derived_from = 20_000  # draws, which put an interval's end within 0.02 SDs
        return self.draws(derived_from, 0)

    def derive(
        self,
        functions: Mapping[str, Callable[[Any], Any]] | None = None,
        /,
        **named: Any,
    ) -> Any:
        """A DataFrame like `table`, of functions of its rows: `derive(twice=lambda v: 2 * v["x"])`.

        Each gets `draws(20_000, seed=0)`, and gives one value a draw. A condition's mean is its
        probability. Names that are not identifiers go in a mapping; `level=0.9` sets the interval.
        """
        (wanted, level), drawn = requested(functions, named), self._kept_draws
        with self._listening():
            circles = {p.name: p.period for p in self._plan.parameters if p.period}
            return derived(wanted, drawn, level, circles)

    def to_arviz(self, n: int = 2000, seed: Seed = None) -> Any:
        """n joint draws of alpha, hyperparameters and effects, with the pointwise log likelihood.

        They share the sample's values of alpha, which are some dozens or hundreds. Cox's rows are
        not independent, so it has no pointwise log likelihood.
        """
        rng, n = np.random.default_rng(seed), self._affordable(n, 2 + len(self._plan.effects))
        with self._listening(), counted("Drawing: {} values of the hyperparameters tried"):
            return draws.to_arviz(
                self._plan, self._nodes, self._sample, self._cycles, self.model._index, n, rng
            )
