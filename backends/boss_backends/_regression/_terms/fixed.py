"""The fixed effects, in coordinates where their default prior is independent.

The columns that do not depend on alpha are made orthonormal, which gives Zellner's g-prior:
origins, units and reference levels then cannot matter. Every other column has their part taken out,
a change of unit Jacobian, and keeps one scale at every alpha.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from boss_asktell._base.checks import positive
from boss_asktell._base.doubts import Doubt, issue
from boss_asktell._base.types import Array, Mask

from ...lgm import Fixed
from ...lgm._checks import to_dense
from ...lgm._levels import encode, in_order
from ...lgm._priors import DEFAULT_VARIANCE
from ...lgm._terms.protocol import indicators, prior_mean
from .._columns.coding import Coding
from .._columns.scope import Scope, across
from .._columns.spans import ALIASED, independent, orthonormal, root_mean_square, spans
from .._language.formula import Product, name_of
from .._language.names import unused
from .._priors import EVERY_COEFFICIENT, Priors, Scale, break_sd, coefficient_sd, typical
from .sizing import is_curved, plausible_levels

DEFAULT, STATED = "coefficients", "stated coefficients"  # the LGM's terms


def normal_prior(prior: Any, name: str) -> tuple[float, float]:
    kind = getattr(getattr(prior, "dist", None), "name", type(prior).__name__)
    if kind in ("norm", "Normal", "StandardNormal"):
        sd = prior.std() if kind == "norm" else prior.standard_deviation()
        return float(prior.mean()), positive(float(sd), f"The SD of priors[{name!r}]")
    raise ValueError(
        f"priors[{name!r}] must be scipy.stats.norm(mean, sd), as it is a coefficient."
    )


@attrs.frozen(eq=False)
class Coefficients:
    """At one alpha. Those in the user's units are the sum of maps[name] @ (that term's)."""

    terms: dict[str, Fixed]
    maps: dict[str, Array]


class FixedEffects:
    def __init__(
        self,
        products: list[Product],
        scopes: Sequence[Scope],
        priors: Priors,
        freq: Array | None,
        *,
        relative: bool,
        absorbed: bool,
        working: Callable[[Scope], Array],
        at_levels: Callable[[Array], Scope],
        breaks: Collection[str],
        is_linked: bool,
    ) -> None:
        """The intercept only centres the rest if `relative`, and is not shown if `absorbed`.

        `working` gives the response, roughly, on the scale of the fixed effects. `at_levels` gives
        the data at those quantiles of alpha's prior. `breaks` are parameters whose number is
        unknown.
        """
        unshown = int(relative or absorbed)
        products = [(), *filter(None, products)] if unshown else products
        self._shares = (
            np.ones((scopes[0].n_rows, 1)) if freq is None else freq[:, None] / freq.mean()
        )
        self.coding = coding = Coding(products, scopes)
        taken = dict.fromkeys(scopes[0].alpha)
        for label in (label for labels in coding.labels for label in labels):
            taken[unused(label, taken)] = None
        self.labels = list(taken)[len(scopes[0].alpha) :]
        self.owners = np.repeat(range(len(products)), list(map(len, coding.labels))).astype(int)
        self.varying = [i for i, p in enumerate(products) if any(e.parameters for e in p)]
        self.varies = bool(self.varying)
        self._priors, self._hidden = priors, int(relative)
        names = [
            (label,) if j < unshown else (label, name_of(products[owner]), EVERY_COEFFICIENT)
            for j, (label, owner) in enumerate(zip(self.labels, self.owners, strict=True))
        ]
        self._stated = {
            j: normal_prior(prior, own[0])
            for j, own in list(enumerate(names))[self._hidden :]
            if (prior := priors.stated(*own)) is not None
        }
        self.moves = np.isin(self.owners, self.varying)
        self._constant = np.zeros((scopes[0].n_rows, len(self.labels)))
        steady = [i for i in range(len(products)) if i not in self.varying]
        self._constant[:, ~self.moves] = coding.columns(scopes[0], steady)
        default = self.is_default
        candidates = np.flatnonzero(default & ~self.moves)
        own = self._constant[:, candidates]
        kept, self._basis, self._to_basis = orthonormal(np.sqrt(self._shares) * own)
        if freq is not None:
            self._basis = own[:, kept] @ self._to_basis
        of_breaks = [i for i, p in enumerate(products) if any(e.parameters & {*breaks} for e in p)]
        self.is_break = np.isin(self.owners, of_breaks)
        self._first, moving = candidates[kept], np.flatnonzero(default & self.moves)
        self._moving = moving[np.argsort(self.is_break[moving], kind="stable")]
        self._break_sds = np.empty(0)
        if n_breaks := int(self.is_break[moving].sum()):
            sd = scopes[0].chosen(
                "SD of a break",
                lambda: break_sd(self._spread_left(working(scopes[0])), is_linked=is_linked),
            )
            self._break_sds = np.full(n_breaks, sd)
        self._others = np.append(self._moving, list(self._stated)).astype(int)
        curved = scopes[0].chosen("curved terms", self._curved_terms)

        def learn_scales() -> Array:
            spread = across(self.columns, scopes, self.varying)
            near = self.plausible(working, at_levels, len(scopes[0].alpha)) if curved else []
            return self._learn_scales(spread, list(map(self.columns, near)) or spread, curved)

        self._mixing = scopes[0].chosen("scales of the columns", learn_scales)
        self.shown = np.sort(np.append(self._first, self._others))[unshown:]
        if aliased := [self.labels[j] for j in np.setdiff1d(candidates, self._first)]:
            finding = "The earlier columns determine {about}, so that is left out."
            issue(Doubt("aliased", finding, "", aliased[:10]))

    def doubts(self, scope: Scope, strata: Sequence[Any] | None) -> Iterator[Doubt]:
        """Of what the columns cannot tell, at one alpha."""
        columns = self.columns(scope)
        for i, flag in self.coding.lone_flags():
            if not spans(columns, self.coding.block(i, scope, without=flag)):
                yield self.coding.flag_doubt(i, flag)
        if strata is None and not self._stated:
            return
        steady = np.array([*self._first, *(j for j in self._stated if not self.moves[j])], int)
        own, sizes = columns[:, steady], root_mean_square(columns[:, steady], 0)
        if strata is not None:
            codes = encode(strata, in_order(strata), "strata", "")
            means = indicators(codes, codes.max() + 1).T @ own / np.bincount(codes)[:, None]
            own = own - means[codes]
        if lost := [
            self.labels[j] for j in np.delete(steady, independent(own, sizes)) if j >= self._hidden
        ]:
            others = "the other columns" + " and the strata" * (strata is not None)
            finding = f"Only the prior informs {{about}}: the data cannot tell that from {others}."
            yield Doubt("prior only", finding, "Leave it out.", lost[:10])

    def spans(self, design: Any) -> bool:
        """Whether the columns that are free of alpha span a design."""
        return design.shape[1] <= len(self.labels) and spans(self._constant, to_dense(design))

    def columns(self, scope: Scope) -> Array:
        columns = self._constant.copy()
        columns[:, self.moves] = self.coding.columns(scope, self.varying)
        return columns

    def _remainder(self, columns: Array) -> tuple[Array, Array]:
        shares = self._basis.T @ (self._shares * columns) / len(columns)
        return columns - self._basis @ shares, shares

    def _spread_left(self, y: Array) -> float:
        """By least squares on the columns that are free of alpha."""
        x, y = np.sqrt(self._shares) * self._constant, np.sqrt(self._shares[:, 0]) * y
        basis = orthonormal(x)[1]
        return typical([float(np.std(y - basis @ (basis.T @ y) / len(y)))])

    def _curved_terms(self) -> list[int]:
        owners = np.unique(self.owners[self._moving]).tolist()
        return [i for i in owners if any(map(is_curved, self.coding.products[i]))]

    def plausible(
        self, working: Callable[[Scope], Array], at_levels: Callable[[Array], Scope], d: int
    ) -> list[Scope]:
        """The data at values of alpha that least squares finds plausible, the best first."""
        roots = np.sqrt(self._shares)
        n = min(len(roots), 200)  # so crude a model does not earn the precision of more rows

        def log_likelihood(levels: Array) -> float:
            try:
                scope = at_levels(levels)
                both = np.column_stack([self.columns(scope)[:, self._others], working(scope)])
            except ValueError:  # it overflows there
                return -np.inf
            sizes = root_mean_square(both, 0)
            if not 0 < sizes[-1] < np.inf:
                return -np.inf
            rest = roots * self._remainder(both / (sizes + 1e-300))[0]
            x, y = rest[:, :-1], rest[:, -1]
            y = y - x @ np.linalg.lstsq(x, y, rcond=1e-9)[0]
            return float(-n * np.log(sizes[-1] * (np.linalg.norm(y) + 1e-12)))

        with np.errstate(all="ignore"):
            found = plausible_levels(log_likelihood, d)
        return [at_levels(x) for x in found if log_likelihood(x) > -np.inf]

    def _learn_scales(
        self, spread: list[Array], plausible: list[Array], curved: list[int]
    ) -> Array:
        """From the other columns to ones of typical size 1; those with stated priors stay.

        A curved term's size is its least where alpha is `plausible`, so that the prior is flat
        wherever alpha has mass. Any other's is its median over a `spread` of alpha's prior.
        """
        mixing, owners = np.eye(len(self._others)), self.owners[self._moving]
        products = self.coding.products
        for owner in np.unique(owners):
            raw = np.array([c[:, self._moving] for c in (plausible if owner in curved else spread)])
            rest = np.sqrt(self._shares) * np.array([self._remainder(c)[0] for c in raw])
            own = np.flatnonzero(owners == owner)
            # x:step(x, tau) must not depend on the origin of x, if step(x, tau) is there too.
            within = np.flatnonzero([set(products[o]) < set(products[owner]) for o in owners])
            pooled = rest.reshape(-1, len(owners))
            if len(within):
                mixing[np.ix_(within, own)] = -np.linalg.lstsq(pooled[:, within], pooled[:, own])[0]
            sizes = np.array([root_mean_square(r @ mixing[: len(owners), own]) for r in rest])
            sizes *= sizes > ALIASED * np.array([root_mean_square(r[:, own]) for r in raw])
            if owner in curved and len(sizes := sizes[sizes > 0]):
                sizes = np.maximum(
                    sizes.min(), sizes[:1] / 100
                )  # it may vanish, as x^k does at k = 0
            mixing[:, own] /= typical(sizes)
        return mixing

    def at(self, scope: Scope, scale: Scale) -> Coefficients:
        rest, shares = self._remainder(self.columns(scope)[:, self._others] @ self._mixing)
        k, level = len(self._first), (self._shares * self._basis).mean(axis=0)
        has_level = bool(level @ level > 1 - 1e-9)
        design = np.hstack([self._basis, rest])
        maps = np.zeros((len(self.labels), k + rest.shape[1]))
        maps[self._first] = self._to_basis @ np.hstack([np.eye(k), -shares])
        maps[self._others, k:] = self._mixing
        mean = np.pad(scale.location * level * has_level, (0, rest.shape[1]))
        labels = [self.labels[j] for j in (*self._first, *self._others)]
        # In these units the prior is the fitter's default, so it warns if that sets the answer.
        unit = coefficient_sd(scale, has_level=has_level) / DEFAULT_VARIANCE**0.5
        default = slice(self._hidden, k + len(self._moving) - len(self._break_sds))
        stated = slice(default.stop, None)  # a break's prior is meant to matter, as a stated one is
        found = Coefficients({}, {})
        if labels[default]:
            found.terms[DEFAULT] = Fixed(
                design[:, default] * unit, mean=mean[default] / unit
            )._with(columns=tuple(labels[default]))
            found.maps[DEFAULT] = maps[:, default] * unit
        if labels[stated]:
            means, sds = np.transpose(
                [*((0, sd) for sd in self._break_sds), *self._stated.values()]
            )
            found.terms[STATED] = Fixed(design[:, stated], sds**2, mean=means)._with(
                columns=tuple(labels[stated])
            )
            found.maps[STATED] = maps[:, stated]
        return found

    def note_priors(self, found: Coefficients) -> None:
        """Each coefficient's own, at one alpha."""
        mean = np.zeros(len(self.labels)) + prior_mean(found.terms, found.maps)
        sds = self.prior_sds(found)
        for j in np.append(self._first[self._hidden :], self._others):
            centre = mean[j] * (abs(mean[j]) > 1e-9 * sds[j])
            self._priors.note(
                self.labels[j],
                f"norm({centre + 0:.4g}, {sds[j]:.4g})" + ", stated" * (j in self._stated),
            )

    def prior_sds(self, found: Coefficients) -> Array:
        parts = (found.maps[name] ** 2 @ term.variance for name, term in found.terms.items())
        return np.sqrt(sum(parts, np.zeros(len(self.labels))))

    @property
    def is_default(self) -> Mask:
        """Whether each coefficient has the default prior."""
        return ~np.isin(range(len(self.labels)), list(self._stated))
