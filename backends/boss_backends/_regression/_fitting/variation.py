"""The predictor of a model with varies=: a curve in the parameters' own linear predictors.

eta = (the formula at alpha) + what its offsets and columns gain as the parameters move from alpha.
The coefficient of a column that moves is a predictor too, so the curve can multiply by it.
"""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from boss_asktell._base.derived import nearest
from boss_asktell._base.types import Array

from ...lgm._checks import Matrix
from ...lgm._curve import Curve, Predictors, Tree
from .._columns.coding import Coding
from .._columns.curves import tree_of
from .._columns.scope import Scope
from .._columns.spans import root_mean_square
from .._language.expression import Expression
from .._language.formula import FITTED, Formula, Grouped, Varied, name_of
from .._language.names import FormulaError
from .._priors import NOISE_BREAK_WIDTH, Priors, Scale, typical
from .._terms import CALLED
from .._terms.fixed import FixedEffects
from .._terms.groups import GroupEffect
from .._terms.protocol import Effect
from .._terms.varied import OfFitted, OwnCoefficients, SharedGroups, Within
from .alpha import Parameter
from .response import Response

MAIN = ""  # the owner of the formula's own terms
_WIDTH = 2.5  # units that a coefficient may move a parameter by, per SD of its column
_STEP = 0.05  # units, across which slopes are taken: it rounds a kink, and errs by 1e-3 otherwise


class Freed(NamedTuple):
    """A parameter of alpha that is taken as a latent value."""

    design: dict[str, Matrix]
    unit: float
    is_log: bool


def shared_tags(formula: Formula) -> dict[tuple[str, str], list[tuple[str, Grouped]]]:
    """By the p and the g of (1 | p | g), the terms that share them, with their owners."""
    found: dict[tuple[str, str], list[tuple[str, Grouped]]] = {}
    for owner, terms in [(MAIN, formula), *((own.name, own.terms) for own in formula.varied)]:
        for grouped in (grouped for grouped in terms.grouped if grouped.tag):
            found.setdefault((grouped.tag, name_of(grouped.group)), []).append((owner, grouped))
    return {key: members for key, members in found.items() if len(members) > 1}


def _refuse(own: Varied, parameters: Mapping[str, Parameter], response: Response) -> None:
    what, dispersion = f"varies[{own.name!r}]", response.rows.get("sd")
    if response.family.is_relative or response.family.categories:
        raise ValueError(
            f"varies does not go with family={response.family.name!r}. For times use 'weibull' or "
            "'lognormal'; otherwise give each group an alpha, as in ifelse(g == 'a', k1, k2)."
        )
    if (parameter := parameters.get(own.parameter)) is None:
        if own.parameter != dispersion or response.family.name == "your own":
            known = [*parameters, *[f"log({dispersion})"] * bool(dispersion)]
            raise ValueError(
                f"varies names {own.parameter!r}, which is not in alpha, nor the family's "
                f"dispersion. {nearest(own.parameter, known)} It may name {known}."
            )
        if not own.is_log:
            raise ValueError(f"{what} could make it negative. Write 'log({dispersion})'.")
    elif parameter.integer:
        raise ValueError(f"{what}: a whole number cannot vary. Take it out of integer=.")
    elif own.is_log and parameter.bounds[0] < 0:
        raise ValueError(
            f"{what}: {own.parameter} may be negative, so it has no log. Give it positive bounds "
            f"in alpha, or vary {own.parameter!r} itself."
        )
    for e in (e for e in own.terms.special if e.function not in CALLED):
        raise FormulaError(f"{what} cannot hold {e.text}. Put that in the formula itself.")


def _sum(trees: Sequence[Tree]) -> Tree:
    return functools.reduce(lambda a, b: (np.add, a, b), trees)


class Variation:
    def __init__(
        self,
        formula: Formula,
        parameters: Sequence[Parameter],
        response: Response,
        fixed: FixedEffects,
        scopes: Sequence[Scope],
        priors: Priors,
        pilot: Scope,
    ) -> None:
        """`pilot` is the data at an alpha that fits them roughly."""
        self.varied, self._response, self._fixed = formula.varied, response, fixed
        self._parameters = {own.name: own for own in parameters}
        for own in self.varied:
            _refuse(own, self._parameters, response)
        if len({own.parameter for own in self.varied}) < len(self.varied):
            raise ValueError("varies names a parameter twice. Keep it, or its log.")
        self._of_alpha = [own for own in self.varied if own.parameter in self._parameters]
        self.noise = next((own for own in self.varied if own not in self._of_alpha), None)
        self._moving = self._moving_products(formula)
        self._has_main = bool(
            formula.fixed or formula.grouped or len(formula.special) > len(response.offsets)
        )
        data, self._pilot = scopes[0], pilot
        self.scales = {
            own.name: Scale(
                0.0, data.chosen(f"unit of {own.name}", functools.partial(self._unit, own)), _WIDTH
            )
            for own in self.varied
        }
        self.effects: list[Effect] = []
        self._owners: dict[str, str] = {}  # of the terms that are not the formula's own
        shared = shared_tags(formula)
        taken = {grouped for members in shared.values() for _, grouped in members}
        for own in self.varied:
            for effect in self._effects_of(own, taken, scopes, priors):
                self.effects.append(effect)
                self._owners[effect.name] = (
                    effect.name if isinstance(effect, OfFitted) else own.name
                )
        for (tag, group), members in shared.items():
            each = [
                (
                    owner,
                    GroupEffect(
                        grouped, scopes, priors.of(owner) if owner else priors, is_shared=True
                    ),
                )
                for owner, grouped in members
            ]
            self.effects.append(joint := SharedGroups(f"{tag} | {group}", each, priors))
            joint.scales = self.scales
        self.coefficients = [e for e in self.effects if isinstance(e, OwnCoefficients)]
        self.labels = [label for effect in self.coefficients for label in effect.labels]

    @property
    def has_plain_mean(self) -> bool:
        """Whether only the dispersion varies, and with terms that are free of the fitted mean."""
        is_apart = self.noise is not None and not self.noise.of_fitted
        return is_apart and self._has_main and not self._of_alpha

    def places(self, names: Sequence[str]) -> list[int]:
        """Among the predictors, when those are all of alpha and all are freed."""
        order = list(dict.fromkeys([*(own.parameter for own in self._of_alpha), *names]))
        return [self._has_main + order.index(name) for name in names]

    def _moving_products(self, formula: Formula) -> list[tuple[int, Expression]]:
        """The fixed products that hold a parameter which varies, each with that factor of it."""
        names, found = {own.parameter for own in self._of_alpha}, []
        movable = [*self._response.offsets, *(e for p in formula.fixed for e in p)]
        for e in (e for e in formula.expressions if e.parameters & names and e not in movable):
            raise FormulaError(
                f"{' and '.join(e.parameters & names)} cannot vary, as it is in {e.text}. One that "
                "varies may be in the formula's fixed terms and offsets, or in a nonlinear curve."
            )
        for i, product in enumerate(self._fixed.coding.products):
            own = [e for e in product if e.parameters & names]
            if len(own) > 1:
                raise FormulaError(
                    f"In the formula's {name_of(product)}: only one factor may hold parameters "
                    "that vary. Multiply them within I(...)."
                )
            found += [(i, e) for e in own]
        return found

    def _unit(self, own: Varied) -> float:
        """The change in a parameter that moves the predictor by its spread, by least squares."""
        if own not in self._of_alpha:
            return 1.0
        pilot, fixed, response = self._pilot, self._fixed, self._response
        parameter, value = self._parameters[own.parameter], pilot.alpha[own.parameter]
        reach = float(np.diff(parameter.quantile(np.array([0.025, 0.975])))[0]) / 2
        self._refuse_jumps(own, pilot, 1.0 if own.is_log else reach)
        if own.is_log:
            return 1.0
        working = response.working(pilot)
        beta = np.linalg.lstsq(fixed.columns(pilot), working)[0]
        places = np.clip(value + 1e-4 * reach * np.array([-1, 1]), *parameter.bounds)
        sides = (pilot.at({**pilot.alpha, own.parameter: x}) for x in places)
        behind, ahead = (fixed.columns(side) @ beta + response.offset(side) for side in sides)
        slope = root_mean_square(ahead - behind) / np.ptp(places)
        return (
            float(min(np.std(working + response.offset(pilot)) / (slope + 1e-300), reach)) or reach
        )

    def _refuse_jumps(self, own: Varied, pilot: Scope, reach: float) -> None:
        """A grid ten times as fine shrinks a continuous curve's largest move, and not a step's."""
        some = np.unique(np.linspace(0, pilot.n_rows - 1, 200).astype(int))
        for e in (*self._response.offsets, *(e for _, e in self._moving)):
            if own.parameter not in e.parameters:
                continue
            tree = tree_of(e, pilot, {own.parameter: ("input", 0)})
            curve = Curve((pilot.alpha[own.parameter],), (own.is_log,), tree).at(some)
            moves = np.linspace(-reach, reach, 1001)[:, None] + np.zeros(len(some))
            with np.errstate(all="ignore"):
                values = 1.0 * curve(moves[None], np.asarray)[0]
                fine, coarse = (np.abs(np.diff(v, axis=0)) for v in (values, values[::10]))
                within = fine.reshape(len(coarse), 10, -1)
                is_flat = np.sort(within, axis=1)[:, -2] < 1e-3 * coarse  # but for one move
            if (is_flat & (coarse > 0.01 * np.ptp(values, axis=0))).any():
                raise FormulaError(
                    f"varies[{own.name!r}]: {e.text} jumps as {own.parameter} moves, and effects "
                    f"on "
                    "the position of a step cannot be integrated well. Use a steep curve, such as "
                    f"expit((x - {own.parameter}) / width); or give each group an alpha."
                )

    def _effects_of(
        self, own: Varied, taken: set[Grouped], scopes: Sequence[Scope], priors: Priors
    ) -> list[Effect]:
        view, terms = priors.of(own.name), own.terms
        coding = Coding(terms.fixed, scopes, view.owner)
        found: list[Effect] = [
            OwnCoefficients(own.name, coding, i, scopes, priors)
            for i, product in enumerate(terms.fixed)
            if product
        ]
        for e in own.of_fitted:
            name, size = view.owner + e.text, functools.partial(self._size_of_fitted, e, scopes[0])
            found.append(OfFitted(name, scopes[0].chosen(f"size of {name}", size), priors))
        inner = [CALLED[e.function or ""](e, scopes, view) for e in terms.special]
        groups = [
            GroupEffect(grouped, scopes, view) for grouped in terms.grouped if grouped not in taken
        ]
        return found + [Within(own.name, effect) for effect in (*inner, *groups)]

    def _size_of_fitted(self, e: Expression, scope: Scope) -> float:
        """Its SD, were the fitted mean the response itself."""
        curve = Curve((0.0,), (False,), tree_of(e, scope, {FITTED: ("input", 0)}))
        with np.errstate(all="ignore"):
            values = curve(self._response.data(scope)["y"][None], np.asarray)[0]
        return typical([np.std(values[np.isfinite(values)])])

    def scale_of(self, effect: Effect, main: Scale, breaks: Collection[str]) -> Scale:
        if isinstance(effect, OwnCoefficients) and effect.parameters.intersection(breaks):
            return attrs.evolve(self.scales[self._owners[effect.name]], width=NOISE_BREAK_WIDTH)
        owner = self._owners.get(effect.name)
        return main if owner is None else self.scales.get(owner, Scale(0.0, 1.0, _WIDTH))

    def is_of(self, effect: Effect, own: Varied) -> bool:
        """Whether it is a term of that parameter alone."""
        return self._owners.get(effect.name) == own.name or (
            own is self.noise and isinstance(effect, OfFitted)
        )

    def design_of(self, owner: str, blocks: Mapping[str, Matrix]) -> dict[str, Matrix]:
        """Of those terms' designs, the parts that make one owner's predictor."""
        shared = {e.name: e for e in self.effects if isinstance(e, SharedGroups)}
        return {
            name: shared[name].part(block, owner) if name in shared else block
            for name, block in blocks.items()
            if name in shared or self._owners.get(name, MAIN) == owner
        }

    def predictors(
        self,
        scope: Scope,
        blocks: Mapping[str, Matrix],
        maps: Mapping[str, Array],
        scale: Scale,
        *,
        with_noise: bool = True,
        freed: Mapping[str, Freed] | None = None,
    ) -> Predictors:
        """From each term's design at those rows. `maps` give the formula's own coefficients.

        Each parameter that is `freed` moves from alpha by a latent value of its own.
        """
        designs: list[dict[str, Matrix]] = []
        centres, logged, steps, fixed = [], [], [], self._fixed

        def add(
            design: dict[str, Matrix], unit: float, centre: float = 0.0, is_log: bool = False
        ) -> Tree:
            designs.append(design)
            centres.append(centre)
            logged.append(is_log)
            steps.append(_STEP * unit)
            return "input", len(designs) - 1

        parts = [add(self.design_of(MAIN, blocks), scale.spread)] if self._has_main else []
        inputs, freed = {}, freed or {}
        for own in self._of_alpha:
            centre, unit = scope.alpha[own.parameter], self.scales[own.name].spread
            design = self.design_of(own.name, blocks)
            design |= freed[own.parameter].design if own.parameter in freed else {}
            inputs[own.parameter] = add(design, unit, centre, own.is_log)
        for name in (name for name in freed if name not in inputs):
            inputs[name] = add(
                freed[name].design, freed[name].unit, scope.alpha[name], freed[name].is_log
            )
        parts += [tree_of(e, scope, inputs) for e in self._response.offsets]
        for i, e in self._moving:
            change = (
                np.subtract,
                ("I", tree_of(e, scope, inputs)),
                ("rows", scope.column(e).numbers),
            )
            others = fixed.coding.block(i, scope, without=e)
            design = {name: others @ own[fixed.owners == i] for name, own in maps.items()}
            parts.append((np.multiply, add(design, scale.spread), change))
        spread = None
        if with_noise and (noise := self.noise) is not None:
            terms = [add(self.design_of(noise.name, blocks), 1.0)]
            for e in noise.of_fitted:
                design = self.design_of(f"{noise.name}: {e.text}", blocks)
                terms.append(
                    (np.multiply, add(design, 1.0), tree_of(e, scope, {FITTED: ("fitted",)}))
                )
            spread = _sum(terms)
        if not (self._has_main or inputs):  # the curve is then the same for every draw
            parts.append((np.multiply, ("constant", 0.0), add({}, 1.0)))
        curve = Curve(tuple(centres), tuple(logged), _sum(parts), spread)
        return Predictors(curve, tuple(designs), scope.n_rows, np.array(steps))

    def parameter(self, own: Varied, scope: Scope, blocks: Mapping[str, Any]) -> Predictors:
        """The value of one of alpha at those rows."""
        curve = Curve((scope.alpha[own.parameter],), (own.is_log,), ("input", 0))
        design = self.design_of(own.name, blocks)
        return Predictors(curve, (design,), scope.n_rows, np.ones(1))
