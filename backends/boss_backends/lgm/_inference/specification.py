"""A model's parts, checked. Results hold one, and `LGM` adds the means to fit it."""

from __future__ import annotations

import weakref
from collections.abc import Mapping
from typing import Any

import attrs
from numpy.typing import ArrayLike

from boss_asktell._base.labels import row_labels, warn_if_unaligned
from boss_asktell._base.pickling import Saved
from boss_asktell._base.tables import table
from boss_asktell._base.types import Array

from .._checks import per_row
from .._curve import Predictors
from .._terms.protocol import Term, prior_mean
from ..likelihood import Likelihood
from .curved import CentredEngine, CurvedEngine
from .engines import build_engine
from .protocol import Engine

_last_engine: weakref.WeakKeyDictionary[ModelParts, dict[str, Engine]] = weakref.WeakKeyDictionary()


@attrs.frozen(eq=False, slots=False, init=False, repr=False)
class ModelParts(Saved):
    likelihood: Likelihood
    terms: dict[str, Term]
    offset: Array
    _predictors: Predictors | None = None  # if eta is a curve in several, and not the terms' sum

    def __init__(
        self, likelihood: Likelihood, terms: Mapping[str, Term], *, offset: ArrayLike = 0.0
    ) -> None:
        if not isinstance(likelihood, Likelihood):
            raise TypeError(
                "likelihood must be a Likelihood, such as Poisson(y); got "
                f"{type(likelihood).__name__}."
            )
        if not isinstance(terms, Mapping) or not terms:
            raise TypeError("terms must map names to terms, as in {'intercept': Intercept()}.")
        for name, term in terms.items():
            if not isinstance(name, str) or name == "likelihood":
                raise ValueError(f"terms has the name {name!r}. Use text, other than 'likelihood'.")
            if not isinstance(term, Term):
                raise TypeError(
                    f"terms[{name!r}] must be a term, such as Fixed(x); got {type(term).__name__}."
                )
            if term._shape[0] not in (None, likelihood.n_rows):
                raise ValueError(
                    f"terms[{name!r}] has length {term._shape[0]}, but the likelihood has "
                    f"{likelihood.n_rows} rows. Build both from the same rows."
                )
        if not any(term._shape[1] for term in terms.values()):
            raise ValueError(
                "terms has nothing to estimate, as its covariates are constant. Add an Intercept()."
            )
        parts = {"the likelihood": likelihood} | {f"terms[{k!r}]": t for k, t in terms.items()}
        labels = {name: getattr(part, "_row_labels", None) for name, part in parts.items()}
        warn_if_unaligned(labels | {"offset": row_labels(offset)})
        self.__attrs_init__(likelihood, dict(terms), per_row(offset, "offset", likelihood.n_rows))

    @classmethod
    def _to_plain(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return fields | {"_predictors": (own := fields["_predictors"]) and own.plain()}

    @classmethod
    def _from_plain(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return fields | {
            "_predictors": (own := fields["_predictors"]) and Predictors.from_plain(own)
        }

    @property
    def _listed_widths(self) -> dict[str, int]:
        """The number of coefficients of each term that a summary lists."""
        return {name: term._shape[1] for name, term in self.terms.items() if term._is_listed}

    def _engine(self, approximation: str = "laplace", *, afresh: bool = False) -> Engine:
        """The last one built is kept, so that results need not plan a large model again."""
        kept = None if afresh else _last_engine.get(self, {}).get(approximation)
        if kept is None:
            _last_engine.clear()
            kept = self._new_engine(approximation)
            _last_engine[self] = {approximation: kept}
        return kept

    def _new_engine(self, approximation: str) -> Engine:
        if self._predictors is not None:
            kind = CentredEngine if approximation == "auto" else CurvedEngine
            return kind(self.likelihood, self.terms, self._predictors)
        designs = {name: t._design() for name, t in self.terms.items() if t._mean is not None}
        offset = self.offset + prior_mean(self.terms, designs)
        return build_engine(self.likelihood, self.terms, offset, approximation)

    def __repr__(self) -> str:
        rows = [
            [name, type(term).__name__, f"{term._shape[1]:,}"] for name, term in self.terms.items()
        ]
        heading = f"LGM: {type(self.likelihood).__name__}, {self.likelihood.n_rows:,} rows"
        return f"{heading}\n{table([['term', 'kind', 'size'], *rows])}"
