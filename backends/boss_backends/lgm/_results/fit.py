"""Fitted models: conditional on alpha, and averaged over it. They answer the same questions."""

from __future__ import annotations

import abc
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from boss_asktell import Marginal, QuadratureRule
from boss_asktell._base.checks import positive
from boss_asktell._base.doubts import Doubt, issue, texts
from boss_asktell._base.labels import row_labels, warn_if_unaligned
from boss_asktell._base.marginal import mixed
from boss_asktell._base.pickling import Saved
from boss_asktell._base.progress import counted
from boss_asktell._base.tables import Report, interval_labels, summary_row, table
from boss_asktell._base.types import Array

from .._algebra.layout import Hyperparameters
from .._checks import Matrix, per_row
from .._inference.integration import Quadrature
from .._inference.specification import ModelParts
from .._likelihoods.ordinal import Ordinal
from .._sample.fits import AlphaNode
from .._sample.joint import JointSample
from .._sample.refinement import joint_sample
from .categories import OrdinalEstimate, mean_response
from .estimate import AtAlpha, Estimate, Readout

Part = tuple[float, "Fit", Array | None]  # a weight, a conditional fit, and its alpha


def _designs(model: ModelParts, names: tuple[str, ...], at: Any) -> tuple[dict[str, Matrix], int]:
    """Each term's rows at `at`, and how many rows that is."""
    varying = [name for name in names if model.terms[name]._shape[0] is not None]
    if isinstance(at, Mapping) and (missing := [name for name in varying if at.get(name) is None]):
        raise ValueError(
            f"at has no values for the terms {missing}. Add them, or sum the others with effect()."
        )
    if isinstance(at, Mapping):
        warn_if_unaligned({f"at[{name!r}]": row_labels(at[name]) for name in varying})
    blocks = {}
    for name in varying:
        try:
            blocks[name] = model.terms[name]._design(at[name] if isinstance(at, Mapping) else at)
        except ValueError as error:
            raise ValueError(f"For the term {name!r}: {error}") from None
    lengths = {name: block.shape[0] for name, block in blocks.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"at must give every term equally many rows; got {lengths}.")
    if lengths:
        m = next(iter(lengths.values()))
    elif at is None:
        m = model.likelihood.n_rows
    else:
        m = 1 if isinstance(at, Mapping) else len(np.atleast_1d(at))
    return {name: blocks[name] if name in blocks else np.ones((m, 1)) for name in names}, m


def _compare_rows(model: ModelParts, at: Any, **others: Any) -> None:
    """Warn if a Series given by row disagrees with the rows that it is for."""
    given = at.values() if isinstance(at, Mapping) else [at]
    labels = (
        [getattr(model.likelihood, "_row_labels", None)] if at is None else map(row_labels, given)
    )
    rows = next((index for index in labels if index is not None), None)
    named = {name: row_labels(value) for name, value in others.items()}
    warn_if_unaligned({"the data" if at is None else "at": rows} | named)


class _Results(Saved):
    """In every method, `at` gives new covariate values; without it, the rows are the data's.

    It is one array for all the terms, or a mapping by term name. For an averaged fit it may also
    be a function from alpha to either, since covariates often depend on alpha.
    """

    _effort: float

    @property
    @abc.abstractmethod
    def _parts(self) -> list[Part]: ...

    @property
    def _model(self) -> ModelParts:
        return self._parts[0][1].model

    @cached_property
    def _samples(self) -> list[JointSample]:
        """One for each conditional fit. Their errors are independent, so a light one needs less."""
        with counted("Summarising: {} values of the hyperparameters tried"):
            found = [
                fit._sampled(self._effort * weight**0.5, seed)
                for seed, (weight, fit, _) in enumerate(self._parts)
            ]
        issue(*self._pooled(found).doubts, stacklevel=4)
        return found

    def _pooled(self, samples: Sequence[JointSample]) -> JointSample:
        """The heaviest, with the error of their mixture."""
        weights = np.array([weight for weight, _, _ in self._parts])
        error = float(np.linalg.norm(weights * [sample.error for sample in samples]))
        return attrs.evolve(samples[int(np.argmax(weights))], error=error)

    @property
    def monte_carlo_error(self) -> float:
        """Of the summary's means, SDs and 95% intervals: about the largest, in posterior SDs."""
        return self._pooled(self._samples).error

    def refined(self, effort: float = 4.0) -> Self:
        """A copy whose sample may cost `effort` times the usual; 4 aims at half the error."""
        return self._with(_effort=positive(effort, "effort"))

    @property
    def _at_alphas(self) -> list[AtAlpha]:
        parts = zip(self._parts, self._samples, strict=True)
        return [AtAlpha(weight, fit.model, sample.fits[0]) for (weight, fit, _), sample in parts]

    def _require_term(self, name: str) -> None:
        if not isinstance(name, str) or name not in self._model.terms:
            raise ValueError(f"There is no term {name!r}. The terms are {list(self._model.terms)}.")

    def _readouts(
        self, names: tuple[str, ...], at: Any, offset: Callable[[ModelParts, int], Array]
    ) -> tuple[Readout, ...]:
        readouts = []
        for (_, fit, alpha), part in zip(self._parts, self._at_alphas, strict=True):
            if callable(at) and alpha is None:
                raise TypeError(
                    "at may be a function of alpha only for an averaged fit. Pass its values."
                )
            blocks, m = _designs(fit.model, names, at(np.array(alpha)) if callable(at) else at)
            readouts.append(part.readout(blocks, offset(fit.model, m)))
        if len({len(readout.offset) for readout in readouts}) > 1:
            raise ValueError(
                "The number of rows changes with alpha. Pass at= with the same number for each."
            )
        return tuple(readouts)

    def effect(self, *terms: str, at: Any = None) -> Estimate:
        """The values of a term, or of a sum of terms."""
        if not terms or len(set(map(str, terms))) < len(terms):
            raise ValueError(
                f"terms must name one or more of {list(self._model.terms)}, once each."
            )
        for name in terms:
            self._require_term(name)
        return Estimate(self._readouts(terms, at, lambda _, m: np.zeros(m)))

    def predictor(self, at: Any = None, *, offset: ArrayLike | None = None) -> Estimate:
        """eta, the sum of all the terms and the offset. New rows need their own offset."""

        _compare_rows(self._model, at, offset=offset)

        def offsets(model: ModelParts, m: int) -> Array:
            if offset is None and at is not None and model.offset.any():
                raise ValueError(
                    "The model has an offset, so pass offset= for the new rows; 0 leaves it out."
                )
            return (
                model.offset
                if offset is None and at is None
                else per_row(0 if offset is None else offset, "offset", m)
            )

        return Estimate(self._readouts(tuple(self._model.terms), at, offsets))

    def response(
        self, at: Any = None, *, offset: ArrayLike | None = None, exposure: ArrayLike | None = None
    ) -> Estimate:
        """The mean response, exposure * inverse_link(eta), without the observations' own noise.

        The exposure is by default that of the data, or 1 at new rows.
        """
        _compare_rows(self._model, at, exposure=exposure)
        readouts = self.predictor(at, offset=offset)._readouts
        if exposure is None and at is None:
            own = [readout.model.likelihood._exposure() for readout in readouts]
            if any(not np.array_equal(np.asarray(own[0]), np.asarray(other)) for other in own):
                raise ValueError(
                    "The exposure changes with alpha. Pass exposure=, or make it an offset."
                )
            exposure = own[0]
        scale = per_row(1 if exposure is None else exposure, "exposure", len(readouts[0].offset))
        if (scale < 0).any():
            raise ValueError("exposure cannot be negative.")
        return mean_response(readouts, scale)

    def _of_categories(self, kind: str, readouts: tuple[Readout, ...]) -> OrdinalEstimate:
        if not isinstance(self._model.likelihood, Ordinal):
            raise ValueError("Only an Ordinal likelihood has categories. Use response().")
        return OrdinalEstimate(readouts, kind=kind)

    def probabilities(self, at: Any = None, *, offset: ArrayLike | None = None) -> OrdinalEstimate:
        """Of each of an `Ordinal` likelihood's levels: (rows, levels)."""
        return self._of_categories("probability", self.predictor(at, offset=offset)._readouts)

    def thresholds(self) -> OrdinalEstimate:
        """An `Ordinal` likelihood's, less any `Intercept`: (1, levels - 1)."""
        names = tuple(name for name, term in self._model.terms.items() if term._shape[0] is None)
        return self._of_categories("threshold", self._readouts(names, 0, lambda *_: np.zeros(1)))

    def coefficients(self, term: str) -> Estimate:
        """Of an `Intercept` or `Fixed` term, or of each level of an `IID` or `RandomSlopes`.

        Other terms have a basis that may change with alpha; use `effect` for those.
        """
        self._require_term(term)
        keys = {fit.model.terms[term]._labels for _, fit, _ in self._parts}
        if (levels := keys.pop()) is None:
            raise ValueError(
                f"The coefficients of {term!r} belong to its basis. Use effect({term!r}, at=...)."
            )
        if keys:
            raise ValueError(
                f"The coefficients of {term!r} differ from one alpha to another. Use "
                f"effect({term!r})."
            )
        rows = sparse.eye_array(len(levels), format="csr")
        readouts = [part.readout({term: rows}, np.zeros(len(levels))) for part in self._at_alphas]
        return Estimate(
            tuple(readouts),
            (term,) if levels == (0,) else tuple(f"{term}[{key}]" for key in levels),
        )

    @property
    def hyperparameter_names(self) -> tuple[str, ...]:
        """Those that are not fixed, such as "trend.sd" and "likelihood.sd"."""
        return tuple(Hyperparameters(self._model.likelihood, self._model.terms).names)

    def hyperparameter(self, name: str) -> Marginal:
        """The marginal posterior of one, on its own scale."""
        places = []
        for _, fit, _ in self._parts:
            if name not in (names := fit.hyperparameter_names):
                raise ValueError(f"There is no hyperparameter {name!r}. They are {list(names)}.")
            places.append(names.index(name))
        each = [
            own.theta.marginal(j) for own, j in zip(self._samples, places, strict=True) if own.theta
        ]
        return mixed(each, [weight for weight, _, _ in self._parts])

    def _summary(self, heading: str, warnings: tuple[str, ...], level: float) -> str:
        rows, names = [["", "mean", "sd", *interval_labels(level)]], self.hyperparameter_names
        for name, term in self._model.terms.items():
            labels = {fit.model.terms[name]._labels for _, fit, _ in self._parts}
            if term._is_listed and len(labels) == 1:
                rows += self.coefficients(name)._rows(level, 20)
        for name, one in zip(names, map(self.hyperparameter, names), strict=True):
            rows.append(summary_row(name, one.sd, [one.mean], one.interval(level)))
        warnings += texts(self._pooled(self._samples).doubts)
        return Report("\n".join([heading, table(rows), *(f"Warning: {w}" for w in warnings)]))

    def _outline(self, heading: str, warnings: tuple[str, ...]) -> str:
        terms = repr(self._model).partition("\n")[2]
        return "\n".join([heading, terms, *(f"Warning: {w}" for w in warnings)])


@attrs.frozen(eq=False, slots=False, repr=False)
class Fit(_Results):
    """An `LGM`'s posterior. `log_marginal_likelihood` keeps every normalising constant."""

    model: ModelParts
    log_marginal_likelihood: float
    warnings: tuple[str, ...]
    _nodes: Quadrature
    _doubts: tuple[Doubt, ...] = ()  # behind the warnings
    _effort: float = attrs.field(default=1.0, init=False)

    @classmethod
    def _to_plain(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return fields | {
            "_nodes": vars(fields["_nodes"]),
            "_doubts": [doubt.plain() for doubt in fields["_doubts"]],
        }

    @classmethod
    def _from_plain(cls, fields: dict[str, Any]) -> dict[str, Any]:
        doubts = tuple(Doubt(**doubt) for doubt in fields["_doubts"])
        return fields | {"_nodes": Quadrature(**fields["_nodes"]), "_doubts": doubts}

    @property
    def _parts(self) -> list[Part]:
        return [(1.0, self, None)]

    def _sampled(self, effort: float, seed: int) -> JointSample:
        """It watches the listed coefficients. The search over alpha needs only the evidence."""
        widths = self.model._listed_widths
        every = np.split(np.eye(q := sum(widths.values())), np.cumsum([*widths.values()])[:-1], 1)
        blocks = dict(zip(widths, every, strict=False))
        node = AlphaNode(1.0, self.model, self.log_marginal_likelihood, blocks, q)
        return joint_sample([(node, self._nodes)], effort=effort, seed=seed)

    @property
    def _heading(self) -> str:
        likelihood = self.model.likelihood
        return (
            f"{type(likelihood).__name__} fit to {likelihood.n_rows:,} rows, "
            f"log marginal likelihood {self.log_marginal_likelihood:.3f}"
        )

    def summary(self, level: float = 0.95) -> str:
        """A table of the fixed effects and the hyperparameters."""
        return self._summary(self._heading, self.warnings, level)

    def __repr__(self) -> str:
        return self._outline(self._heading, self.warnings)


@attrs.frozen(eq=False, slots=False, repr=False)
class AveragedFit(_Results):
    """The conditional `fits` at a `rule`'s nodes, mixed by its weights."""

    rule: QuadratureRule
    fits: tuple[Fit, ...]
    _effort: float = attrs.field(default=1.0, init=False)

    @property
    def _parts(self) -> list[Part]:
        return list(zip(self.rule.weights.tolist(), self.fits, self.rule.points, strict=True))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the conditional fits, each with the share of the posterior that it touches."""
        return texts(self._doubts)

    @property
    def _doubts(self) -> tuple[Doubt, ...]:
        shares: dict[Doubt, float] = {}
        for weight, fit, _ in self._parts:
            for doubt in fit._doubts:
                shares[doubt] = shares.get(doubt, 0) + weight
        return tuple(
            attrs.evolve(
                doubt,
                finding=f"At nodes with {100 * share:.3g}% of the weight: {doubt.finding}",
                figures=doubt.figures | {"share": share},
            )
            for doubt, share in shares.items()
        )

    @property
    def _heading(self) -> str:
        kind = type(self._model.likelihood).__name__
        return f"{kind} fit, averaged over {len(self.fits)} values of alpha"

    def summary(self, level: float = 0.95) -> str:
        """A table of the fixed effects and the hyperparameters."""
        return self._summary(self._heading, self.warnings, level)

    def __repr__(self) -> str:
        return self._outline(self._heading, self.warnings)
