"""Everything that a formula and its data imply, and from it the LGM at each alpha."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from boss_asktell._base.doubts import Doubt, Voice, issue
from boss_asktell._base.types import Array, Indices, Mask

from ...lgm import LGM, Fixed, Likelihood
from ...lgm._checks import vector
from .._columns.column import Column
from .._columns.frames import as_frame, select
from .._columns.functions import FUNCTIONS
from .._columns.reading import replayed
from .._columns.rows import OPTIONAL
from .._columns.scope import Scope, across, possible, spares_gaps
from .._columns.times import Clock
from .._language.expression import Expression, Vocabulary
from .._language.formula import Calls, Formula
from .._priors import Priors, Scale
from .._terms import CALLED
from .._terms.fixed import DEFAULT, STATED, Coefficients, FixedEffects
from .._terms.groups import GroupEffect
from .._terms.protocol import Effect
from .._terms.series import SeriesEffect
from .alpha import Parameter, samples
from .meaning import doubt_the_response
from .order import Order, with_shared_edges
from .response import Response, calls, frequencies_of
from .variation import Freed, Variation, shared_tags

_MENDS = {
    "default prior": "State one in priors=.",
    "cut": "Widen it in alpha=; or, if the prior ends there, state it: stats.uniform(low, width).",
    "not gaussian": "Often two variances compete, and one can go.",
    "approximation": "Use fewer or firmer effects, or check against MCMC.",
    "not converged": "Fit again with a larger budget=.",
    "near failures": "See result.history, and narrow the bounds in alpha=.",
    "flat": "Check that the model changes with alpha, within its bounds.",
    "integral": "",
    "rule": "",
}


@attrs.frozen(eq=False)
class Arguments:
    """Of a regression, as plain data."""

    family: Any
    alpha: Mapping[str, Any]
    priors: Mapping[str, Any]
    env: Mapping[str, Any]
    kinds: Mapping[str, Any]
    link: str | None = None

    def vocabulary(self, columns: Sequence[str]) -> Vocabulary:
        return Vocabulary(dict.fromkeys(columns), self.alpha, self.env, FUNCTIONS)


def special_calls() -> Calls:
    return Calls(calls("forms"), calls("additions"), (*CALLED, "offset", *calls("on_right")))


class Plan:
    """Making one issues the doubts about the formula and the data."""

    def __init__(self, given: Arguments, formula: Formula, every: Scope) -> None:
        """`every` holds the columns at every row, and any choices that were made before."""
        follows_alpha = any(e.parameters for e in (formula.response, *formula.additions))
        defaults = None if follows_alpha else every.chosen("default priors", dict[str, Any])
        self.formula, self.priors, columns = formula, Priors(given.priors, defaults), every.columns
        self._kinds, self.breaks = given.kinds, given.kinds.get("breaks", ())
        self._maps: dict[tuple[float, ...], dict[str, Array]] = {}
        parameters = [self._parameter(name, given, columns) for name in given.alpha]
        points = samples(parameters)
        every.chosen(OPTIONAL, self._optional_columns)
        rows = every.chosen("rows", lambda: self._complete_rows(every, parameters, points))
        self.with_uncounted = self.data = Scope(columns, every.size, rows, choices=every.choices)
        if (counted := every.chosen("counted rows", self._counted_rows)) is not None:
            self.data = Scope(columns, every.size, counted, choices=every.choices)
        chains = [list(map(list(given.alpha).index, c)) for c in given.kinds.get("ordered", ())]
        self.parameters = [self._cut(p) for p in parameters]
        for chain in chains:
            members = [self.parameters[axis] for axis in chain]
            is_cut = all(own.edges is not None for own in members)
            for axis, own in zip(
                chain,
                with_shared_edges(members) if is_cut else [parameters[i] for i in chain],
                strict=True,
            ):
                self.parameters[axis] = own
        self.order = Order(self.parameters, chains, given.kinds.get("gaps", [0.0] * len(chains)))
        self._log_ordered = self.order.log_total
        for chain, gap in zip(chains, self.order.gaps, strict=True):
            for before, axis in itertools.pairwise(chain):
                distance = f" + {gap:.6g}" + " days" * (parameters[axis].kind != "number")
                self.priors.used[parameters[axis].name] += (
                    f", at least {parameters[before].name}" + distance * (gap > 0)
                )
        scopes = [self.data.at(point) for point in points]
        self.response = Response(formula, given.family, given.link, scopes, self.priors)
        family = self.response.family
        self.freq = self.response.freq(scopes[0])
        self.fixed = FixedEffects(
            formula.fixed,
            scopes,
            self.priors,
            self.freq,
            relative=family.is_relative,
            absorbed=bool(family.categories),
            working=self.response.working,
            at_levels=self._at_levels,
            breaks=self.breaks,
            is_linked=not family.is_identity,
        )
        shared = [own for members in shared_tags(formula).values() for _, own in members]
        if shared and not formula.varied:
            raise ValueError("formula has one (... | p | g) twice. Join them, as in (1 + x | g).")
        self.effects: list[Effect] = [
            *(
                CALLED[e.function](e, scopes, self.priors)
                for e in formula.special
                if e.function in CALLED
            ),
            *(
                GroupEffect(grouped, scopes, self.priors)
                for grouped in formula.grouped
                if grouped not in shared
            ),
        ]
        self.variation: Variation | None = None
        if formula.varied:
            self.response.likelihood(
                self.pilot, self.scale(self.pilot), self._taken
            )  # names its rows
            self.variation = Variation(
                formula, self.parameters, self.response, self.fixed, scopes, self.priors, self.pilot
            )
            self.effects += self.variation.effects
        if isinstance(noise := self.priors.stated("sigma"), int | float) and noise == 0:
            self.response.least_noise = self.data.chosen("least noise", self._least_noise)
        self.central, model = next(possible(lambda scope: (scope, self.model(scope)), scopes))
        self.rows = {f"likelihood.{key}": row for key, row in self.response.rows.items()}
        for effect in self.effects:
            for key in model.terms[effect.name]._hyperparameters:
                if (row := effect.row(key)) in self.rows.values():
                    raise ValueError(f"formula has {row} twice. Note that (x | g) holds (1 | g).")
                self.rows[f"{effect.name}.{key}"] = row
        labels = {f"{term}[{v}]": v for term in (DEFAULT, STATED) for v in self.fixed.labels}
        self.voice = Voice(_MENDS, labels | self.rows)
        self.fixed.note_priors(self.coefficients(self.central))
        self.priors.refuse_unknown()

    def _least_noise(self) -> float:
        """It stands for none, and changes the variance of an AR(1)'s steps by a millionth."""
        series = [e for e in self.effects if isinstance(e, SeriesEffect)]
        scale = self.scale(scope := self.pilot)
        is_own = (e.term(scope, scale)._design().sum(axis=0).max() == 1 for e in series)
        if self.response.family.name != "gaussian" or not any(is_own):
            raise ValueError(
                "priors['sigma'] may be 0 only in a Gaussian model with an ar1() term that has one "
                "row at each time, and so takes the noise's place. Give it a positive value."
            )
        x, y = self.fixed.columns(scope), self.response.working(scope)
        residuals = (y - x @ np.linalg.lstsq(x, y)[0])[
            series[0].series(series[0].term(scope, scale))
        ]
        return 1e-3 * float(np.std(np.diff(residuals)))

    def _at_levels(self, levels: Array) -> Scope:
        """The data at those quantiles of alpha's prior."""
        pairs = zip(self.parameters, levels, strict=True)
        return self.data.at({own.name: float(own.quantile(q)) for own, q in pairs})

    @functools.cached_property
    def pilot(self) -> Scope:
        """The data at the alpha that least squares finds, with no groups and no smooths."""

        def find() -> dict[str, float]:
            d = len(self.parameters)
            found = self.fixed.plausible(self.response.working, self._at_levels, d) if d else []
            return dict((found or [self._at_levels(np.full(d, 0.5))])[0].alpha)

        return self.data.at(self.data.chosen("pilot", find))

    @property
    def coefficient_labels(self) -> list[str]:
        """In the table: the formula's own, and then those of the parameters that vary."""
        own = [self.fixed.labels[j] for j in self.fixed.shown]
        return own + (self.variation.labels if self.variation else [])

    @property
    def columns_of_curve(self) -> set[str]:
        """That a whole predictor needs, besides those of its terms."""
        return set[str]().union(*(e.columns for e in self.response.offsets))

    def issue_doubts(self) -> None:
        """Of what the formula means, and of what its terms cannot tell apart."""
        model = self.model(self.central)
        doubt_the_response(self.formula, self.central)
        issue(
            *self.fixed.doubts(
                self.central, self.response.family.strata(self.response.data(self.central))
            )
        )
        for effect in self.effects:
            needed = effect.needs(model.terms[effect.name])
            is_grouped = any(
                e.is_by_group and effect.label_columns <= e.columns for e in self.effects
            )
            if needed is not None and not is_grouped and not self.fixed.spans(needed):
                finding = "Each curve of {about} averages 0, so every level is given the same mean."
                mend = "Add the factor as a term of its own, as in g + s(x, by=g)."
                issue(Doubt("no levels", finding, mend, [effect.name]))
            overlap = effect.overlap(model.terms[effect.name])
            if overlap is not None and self.fixed.spans(overlap[0]):
                finding = "Only the prior informs {about}: the fixed effects can do the same."
                issue(Doubt("prior only", finding, "Leave out one or the other.", [overlap[1]]))

    def thresholds(self, name: str) -> list[Expression] | None:
        """What a parameter is compared with; None if it has any other use."""
        compared = [e.thresholds(name) for e in self.formula.expressions]
        return None if None in compared else [side for sides in compared for side in sides or ()]

    def _parameter(self, name: str, given: Arguments, columns: Mapping[str, Column]) -> Parameter:
        if not (uses := [e for e in self.formula.expressions if name in e.parameters]):
            raise ValueError(f"alpha has {name!r}, which the formula does not use.")
        clock = Clock.within(uses, columns)
        hint, integer = given.kinds["plausible"].get(name), name in given.kinds["integer"]
        own = Parameter.read(name, given.alpha[name], hint, self.priors, clock, integer=integer)
        return attrs.evolve(own, is_periodic=name in given.kinds["periodic"])

    def _cut(self, own: Parameter) -> Parameter:
        is_varied = any(own.name == other.parameter for other in self.formula.varied)
        sides = None if is_varied else self.thresholds(own.name)
        if own.integer or own.is_periodic or sides is None:
            return self._reaching_the_data(own)
        values = np.concatenate([vector(self.data.numbers(side), side.text) for side in sides])
        edges = self.data.chosen(f"stretches of {own.name}", lambda: own.edges_among(values))
        return attrs.evolve(own, edges=edges)

    def _reaching_the_data(self, own: Parameter) -> Parameter:
        """An unbounded knot is looked for all along its column, however far out in its prior."""
        calls = (
            part for e in self.formula.predictors for part in e.walk() if part.function == "hinge"
        )
        pairs = (call.arguments for call in calls if len(call.arguments) == 2)
        columns = [
            self.data.numbers(x)
            for x, knot in pairs
            if knot.variable == own.name and not x.parameters
        ]
        if own.plausible is None or not columns:
            return own
        ends = np.clip(np.hstack([own.plausible, *columns]), *own.bounds)
        return attrs.evolve(own, plausible=(float(ends.min()), float(ends.max())))

    def _optional_columns(self) -> list[str]:
        needed = (e.columns - e.columns_only_within(spares_gaps) for e in self.formula.expressions)
        return sorted(self.formula.columns.difference(*needed))

    def _counted_rows(self) -> Indices | None:
        """Those of frequency 0 must not even set a scale or a knot. None if there are none."""
        calls = (e for e in self.formula.additions if e.function == "freq" and not e.parameters)
        counts = next((frequencies_of(e, self.data) for e in calls), None)
        if counts is None or counts.all():
            return None
        return np.flatnonzero(counts) if self.data.rows is None else self.data.rows[counts > 0]

    def _complete_rows(
        self, every: Scope, parameters: Sequence[Parameter], points: list[dict[str, float]]
    ) -> Indices | None:
        """Those at which every expression has a value, whatever alpha is: a lag may be in it."""
        if not len(every.complete):
            counts = {
                name: np.sum(c.missing)
                for name, c in every.columns.items()
                if c.missing is not None
            }
            raise ValueError(
                f"data has no complete row; {max(counts, key=counts.__getitem__)!r} is missing "
                "most."
            )
        if (lacking := self._lacking(every, parameters, points, self.formula.expressions)).all():
            raise ValueError(
                "data has no row at which the whole formula has a value. Use shorter lags."
            )
        return np.flatnonzero(~lacking) if lacking.any() else None

    def lacking(self, new: Scope, names: set[str]) -> Mask:
        """The new rows at which a term that reads only those columns has no value."""
        needed = [e for e in self.formula.predictors if e.columns <= names]
        return self._lacking(new, self.parameters, samples(self.parameters), needed)

    def _lacking(
        self,
        every: Scope,
        parameters: Sequence[Parameter],
        points: list[dict[str, float]],
        expressions: Sequence[Expression],
    ) -> Mask:
        whole = [p for p in parameters if p.integer]
        ends = [points[0] | {p.name: end} for p in whole for end in p.bounds if np.isfinite(end)]
        lacking, formula = np.zeros(every.size, dtype=bool), self.formula
        called = [*formula.special, *formula.additions]
        called += [e for own in formula.varied for e in own.terms.special]
        called += [formula.response] * (formula.response.function in calls("forms"))
        scopes = [every.at(point) for point in ([*points, *ends] if whole else points)]
        for e in expressions:
            gaps = functools.partial(Scope.gaps, e=e, is_call=e in called)
            is_moved = any(p.name in e.parameters for p in whole)
            lacking |= np.any(
                across(gaps, scopes, True) if is_moved else [next(possible(gaps, scopes))], axis=0
            )
        return lacking

    def from_search(self, searched: Array) -> Array:
        """(m, d) alphas, from points as the sampler holds them: there a step counts stretches."""
        return np.column_stack(
            [p.value(x) for p, x in zip(self.parameters, searched.T, strict=True)] or [searched]
        )

    def log_prior(self, alphas: Array) -> Array:
        each = (p.log_prior(x) for p, x in zip(self.parameters, alphas.T, strict=True))
        return sum(each, np.where(self.order.holds(alphas), -self._log_ordered, -np.inf))

    def log_mass(self, searched: Array) -> Array:
        """The log prior of the sampler's points."""
        each = (p.log_mass(x) for p, x in zip(self.parameters, searched.T, strict=True))
        return sum(each, self.order.log_share(searched) - self._log_ordered)

    @property
    def sampler_options(self) -> dict[str, Any]:
        """What the sampler is told of alpha."""
        every, kinds = self.parameters, self._kinds
        smooth = [p for p in every if p.edges is None]
        return {
            "bounds": {
                p.name: p.bounds if p.edges is None else (p.first, p.first + len(p.edges) - 2)
                for p in every
            },
            "plausible": {p.name: p.plausible for p in smooth if p.plausible},
            "integer": [p.name for p in every if p.integer or p.edges is not None],
            "periodic": kinds["periodic"],
            "ordered": kinds.get("ordered", ()),
            "gap": self.order.searched_gaps,
            "log_scale": [p.name for p in smooth if p.name in kinds["log_scale"]],
            "hard_bounds": {p.name: p.hard for p in every if p.hard and not p.is_periodic}
            | {
                p.name: "both"
                for p in every
                if p.name in self.breaks and np.isfinite(p.bounds).all()
            },
        }

    @property
    def nothing(self) -> Fixed:
        """For a formula that is all offset, which still has noise to fit."""
        return Fixed(np.zeros(self.data.n_rows), 1.0)

    def scope(self, alpha: Sequence[float] | Array, rows: Scope | None = None) -> Scope:
        return (rows or self.data).at(
            dict(zip((p.name for p in self.parameters), alpha, strict=True))
        )

    def scale(self, scope: Scope) -> Scale:
        return scope.once("scale", self.response.is_transformed, lambda: self._scale(scope))

    def _scale(self, scope: Scope) -> Scale:
        found = self.response.scale(scope)
        if self.response.is_transformed:
            return found
        return Scale(*self.data.chosen("scale", lambda: attrs.astuple(found)))

    def coefficients(self, scope: Scope) -> Coefficients:
        varies = self.response.is_transformed or self.fixed.varies
        found = scope.once("coefficients", varies, lambda: self.fixed.at(scope, self.scale(scope)))
        most_kept = 1e6  # numbers in the maps
        if len(self._maps) * len(self.fixed.labels) ** 2 < most_kept:
            self._maps[tuple(scope.alpha.values())] = found.maps
        return found

    def maps(self, alpha: Array) -> dict[str, Array]:
        """Those of `coefficients`, which are small enough to keep from when it was fitted."""
        return self._maps.get(tuple(alpha)) or self.coefficients(self.scope(alpha)).maps

    @property
    def _taken(self) -> set[str]:
        return {*self.fixed.labels, *(p.name for p in self.parameters)}

    def likelihood(self, scope: Scope, scale: Scale) -> Likelihood:
        make = functools.partial(self.response.likelihood, scope, scale, self._taken)
        return scope.once(self.response, self.response.varies, make)

    def model(self, scope: Scope, freed: Mapping[str, Freed] | None = None) -> LGM:
        """Only what depends on alpha is built again. `freed` is as in `Variation.predictors`."""
        response, scale, terms = self.response, self.scale(scope), dict[str, Any]()
        terms |= self.coefficients(scope).terms
        for effect in self.effects:
            own = self.variation.scale_of(effect, scale, self.breaks) if self.variation else scale
            make = functools.partial(effect.term, scope, own)
            terms[effect.name] = scope.once(effect, effect.varies or response.is_transformed, make)
        terms = terms or {"nothing": self.nothing}
        model = LGM(self.likelihood(scope, scale), terms, offset=response.offset(scope))
        if self.variation is None:
            return model
        fixed = self.coefficients(scope)
        blocks = {name: term._design() for name, term in fixed.terms.items()}
        for e in self.effects:
            rows = functools.partial(e.rows, terms[e.name], scope)
            blocks[e.name] = scope.once((e, "design"), e.varies or response.is_transformed, rows)[1]
        predictors = self.variation.predictors(scope, blocks, fixed.maps, scale, freed=freed)
        return model._with(_predictors=predictors)

    def own_rows(self) -> Scope:
        """The data's. Those of frequency 0 are new to the fit, and so then are all."""
        if self.with_uncounted is self.data:
            return self.data
        columns = {name: self.with_uncounted.own(name) for name in self.data.columns}
        return self.data.new_rows(columns, self.with_uncounted.n_rows)

    def new_rows(self, data: Any, names: set[str]) -> Scope:
        if isinstance(data, Scope):
            return data
        frame = as_frame(data, "data", names)
        own = select(frame, names, "data").items()
        columns = {
            name: replayed(
                name, self.data.columns[name], series, is_optional=name in self.data.optional
            )
            for name, series in own
        }
        return self.data.new_rows(columns, len(frame))
