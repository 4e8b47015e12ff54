"""A fitted regression."""

from __future__ import annotations

import copy
import itertools
import re
import warnings
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from boss_asktell import BossSampler, BossWarning, Marginal, Posterior, QuadratureRule
from boss_asktell._base.checks import fraction, one_of, whole_number
from boss_asktell._base.pickling import Saved
from boss_asktell._base.progress import counted
from boss_asktell._base.tables import Report, interval_labels, summary_row, table, to_precision
from boss_asktell._base.types import Array, Seed

from .._averaging import at_nodes
from ..lgm import AveragedFit, Estimate, Fit, NewObservations
from . import draws, plots, readouts
from .data import as_dates, name_key, pandas
from .effects import Groups
from .marginals import marginals
from .plan import Plan
from .readouts import Node
from .specification import Specification
from .steps import StepPosterior

_GAUSS_NODES = 8, 4  # in one dimension, and the degree above
_SPREAD_NODES = 100, 200  # in one dimension and above: an interval's ends then err by about 0.1 SD
_ROWS_CHECKED = 100
_MODES_LISTED = 5
_FAR = 20.0  # below the top, where a doubtful evaluation earns a note and not a warning


def _surrogate(sampler: BossSampler) -> Posterior:
    with warnings.catch_warnings(action="ignore", category=BossWarning):  # the result lists them
        return sampler.surrogate()


def averaged(
    model: Specification, sampler: BossSampler, n_jobs: int | None, *, fine: bool
) -> RegressionFit:
    """Over a few Gauss nodes, or many spread ones."""
    k = (_SPREAD_NODES if fine else _GAUSS_NODES)[len(model.names) > 1]
    with warnings.catch_warnings():
        for listed in _surrogate(sampler).warnings:
            warnings.filterwarnings("ignore", re.escape(listed), BossWarning)
        rule = sampler.quadrature_points(k, method="spread" if fine else "moments")
    with counted("Averaging: {} values of the hyperparameters tried"):
        fits = at_nodes(rule, lambda searched: model._fit_at(model._from_search(searched)), n_jobs)
    return RegressionFit(model, sampler, rule.points, rule.weights, tuple(fits), fine)


def _date(days: float, sd: float) -> str:
    return str(np.datetime_as_string(as_dates(days + 0.5 * (sd > 1)), "D" if sd > 1 else "m"))


@attrs.frozen(eq=False, slots=False, repr=False)
class RegressionFit(Saved):
    """What `Regression.fit` gives. Everything is in the user's units, with alpha integrated out."""

    model: Specification
    _sampler: BossSampler | None
    _points: Array  # (m, d), as the sampler holds them
    _weights: Array
    _fits: tuple[Fit, ...]
    _is_fine: bool = True

    @property
    def _plan(self) -> Plan:
        return self.model._plan

    @cached_property
    def _nodes(self) -> list[Node]:
        parts = zip(self._weights.tolist(), self._points, self._fits, strict=True)
        return [Node(w, point, self.model._from_search(point), fit) for w, point, fit in parts]

    @cached_property
    def _mixed(self) -> AveragedFit | Fit:
        if self._sampler is None:
            return self._fits[0]
        return AveragedFit(QuadratureRule(self._points, self._weights), self._fits)

    @cached_property
    def posterior(self) -> Posterior | None:
        """Of alpha, with any dates in days from 1970; None if there is no alpha."""
        if self._sampler is None:
            return None
        found = _surrogate(self._sampler)
        if all(parameter.stretches is None for parameter in self._plan.parameters):
            return found
        return StepPosterior(found, self._plan.parameters, self)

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
            values = own.value(columns[own.name])
            columns[own.name] = as_dates(values) if own.is_date else values
        return pandas().DataFrame(columns)

    @cached_property
    def _doubts_of_evaluations(self) -> dict[str, bool]:
        """Each message once, and whether it came from anywhere near the mass."""
        if self._sampler is None:
            return {}
        history, found = self.history, {}
        depths = history["logpost"].max() - history["logpost"]
        for text, own in depths.groupby(history["message"].str.partition("\n")[0], sort=False):
            if text:
                depth = own.min()
                what = (
                    "failed"
                    if np.isnan(depth)
                    else f"warned, the highest {depth:.0f} below the top"
                )
                found[f"{len(own)} of {len(depths)} evaluations {what}: {text}"] = not depth > _FAR
        return found

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Everything doubtful in the data, the posterior of alpha, its evaluations and the fits."""
        own = () if self.posterior is None else self.posterior.warnings
        reworded = map(self._plan.reworded, (*own, *self._mixed.warnings))
        return (
            *self.model._notes,
            *reworded,
            *(text for text, near in self._doubts_of_evaluations.items() if near),
        )

    @cached_property
    def coefficients(self) -> Estimate:
        """The fixed effects, in the order of the table."""
        return readouts.coefficients(self._plan, self._nodes)

    def _share_between_nodes(self) -> float:
        """The most that any coefficient or fitted value owes of its variance to alpha."""
        plan = self._plan
        rows = np.unique(np.linspace(0, plan.data.n_rows - 1, _ROWS_CHECKED).astype(int))
        whole = readouts.readouts(
            plan, self._nodes, plan.data, readouts.term_names(plan), whole=True
        )
        fitted = Estimate(tuple(readout.at(rows) for readout in whole))
        mixtures = [
            e._mixture for e in (fitted, self.coefficients)[: 1 + bool(len(plan.fixed.shown))]
        ]
        return max(
            np.max(1 - (m.weights @ m.sds**2 + 1e-300) / (m.sd**2 + 1e-300)) for m in mixtures
        )

    @cached_property
    def _marginals(self) -> dict[str, Marginal]:
        return marginals(self._plan, self._nodes)

    def _rows(self, level: float) -> list[tuple[str, float, float, float, float]]:
        fraction(level, "level")
        posterior = self.posterior
        of_alpha = (
            [] if posterior is None else [(n, posterior.marginal(n)) for n in posterior.names]
        )
        rows = [
            (name, m.mean, m.sd, *m.interval(level))
            for name, m in (*of_alpha, *self._marginals.items())
        ]
        if len(self._plan.fixed.shown):
            own = self.coefficients
            rows[len(of_alpha) : len(of_alpha)] = zip(
                own._labels or (), own.mean, own.sd, *own.interval(level), strict=True
            )
        return rows

    def table(self, level: float = 0.95) -> Any:
        """A DataFrame of alpha, the fixed effects and the hyperparameters: mean, sd and interval.

        The row of an alpha that is a date holds dates, and a duration.
        """
        pd, rows = pandas(), [list(row) for row in self._rows(level)]
        for row, own in zip(rows, self._plan.parameters, strict=False):
            if own.is_date:
                mean, sd, low, high = (pd.Timestamp(as_dates(value)) for value in row[1:])
                row[1:] = mean, sd - pd.Timestamp(0), low, high
        names = [row.pop(0) for row in rows]
        return pd.DataFrame(rows, index=names, columns=["mean", "sd", *interval_labels(level)])

    def _about_alpha(self) -> list[str]:
        if (posterior := self.posterior) is None:
            return [f"log evidence {self.log_evidence:.2f}"]
        status, parameters = posterior.diagnostics, self._plan.parameters
        lines = [
            f"log evidence {self.log_evidence:.2f} ± {max(status.evidence_error, 0.01):.2f}, from "
            f"{len(self.history)} evaluations; {'' if status.converged else 'not '}converged"
        ]
        for place, mass in posterior.modes[:_MODES_LISTED] if len(posterior.modes) > 1 else ():
            where = [
                f"{p.name} = {_date(x, sd) if p.is_date else to_precision(x, sd / 10)}"
                for p, x, sd in zip(parameters, place, posterior.sd, strict=True)
            ]
            lines.append(f"A mode with {mass:.1%} of the mass is at {', '.join(where)}.")
        if status.hiding_width:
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
        for (name, mean, sd, *ends), own in itertools.zip_longest(
            self._rows(level), self._plan.parameters
        ):
            rows.append(summary_row(name, sd, [mean], ends))
            if own and own.is_date:
                rows[-1][1:] = (
                    _date(mean, sd),
                    f"{rows[-1][2]} days",
                    *(_date(end, sd) for end in ends),
                )
        parts = [
            self.model._heading,
            table(rows),
            "\n".join(self._about_alpha()),
            self.model._prior_table,
        ]
        doubts = [f"Warning: {text}" for text in self.warnings]
        doubts += [
            f"Note: {text}" for text, near in self._doubts_of_evaluations.items() if not near
        ]
        return Report("\n\n".join([*parts, "\n".join(doubts)]).rstrip())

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
        known = {name_key(name): name for name in self.terms}
        chosen = []
        for name in terms or ("",):
            if (key := name_key(re.sub(r"^\((.*)\)$", r"\1", name))) not in known:
                raise ValueError(f"There is no term {name!r}. The terms are {list(self.terms)}.")
            chosen.append(known[key])
        rows = self._plan.new_rows(data, readouts.columns_of(self._plan, chosen))
        return Estimate(readouts.readouts(self._plan, self._nodes, rows, chosen, whole=False))

    def predict(self, data: Any = None, *, kind: str = "mean", groups: bool = True) -> Estimate:
        """At new rows, or at the data's: the "mean" response, its "link", or an "observation".

        A new level of a group gets a fresh effect from its population. `groups=False` sets all
        group effects to 0, and needs none of their columns. A binomial's mean is a probability,
        and Cox's a hazard ratio to the average row.
        """
        plan, kind = self._plan, one_of(kind, "kind", ("mean", "link", "observation"))
        if kind == "observation" and plan.response.family == "cox":
            raise ValueError("kind='observation' needs a baseline hazard, which Cox's model lacks.")
        grouped = [effect.name for effect in plan.effects if isinstance(effect, Groups)]
        terms = [name for name in self.terms if groups or name not in grouped]
        columns = readouts.columns_of(plan, terms).union(
            *(e.columns for e in plan.response.offsets)
        )
        if kind == "observation":
            columns |= plan.response.columns_for_new_rows()
        rows = plan.new_rows(data, columns)
        found = readouts.readouts(plan, self._nodes, rows, terms, whole=True)
        if kind != "observation":
            return Estimate(found, None, np.ones(rows.n_rows) if kind == "mean" else None)
        if plan.response.varies:
            raise ValueError(
                "kind='observation' needs a response and weights that are free of alpha."
            )
        likelihood = plan.response.likelihood(rows, plan.scale(plan.central))
        trials = getattr(likelihood, "trials", np.ones(rows.n_rows))
        return NewObservations(found, None, trials, likelihood=likelihood)

    def plot_terms(self, *, level: float = 0.95, figure: Any = None) -> Any:
        """A panel for each term and each alpha. Terms of the same columns are summed."""
        return plots.terms(self._plan, self._nodes, self.posterior, level, figure)

    def plot_fit(self, *, level: float = 0.95, ax: Any = None) -> Any:
        """The mean response over the data; with several covariates, observed against fitted."""
        return plots.fit(self._plan, self._nodes, level, ax)

    @cached_property
    def _fine(self) -> RegressionFit:
        return (
            self
            if self._is_fine or self._sampler is None
            else averaged(self.model, self._sampler, None, fine=True)
        )

    def to_arviz(self, n: int = 2000, seed: Seed = None) -> Any:
        """n joint draws of alpha, hyperparameters and effects, with the pointwise log likelihood.

        They share 100 to 200 values of alpha, which may each take a fit, and some hundreds of the
        hyperparameters. Cox's rows are not independent, so it has no pointwise log likelihood.
        """
        rng, n = np.random.default_rng(seed), whole_number(n, "n")
        with counted("Drawing: {} values of the hyperparameters tried"):
            return draws.to_arviz(self._plan, self._fine._nodes, self.model._index, n, rng)
