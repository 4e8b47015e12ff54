"""A latent Gaussian model."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

import attrs
import numpy as np
from numpy.typing import ArrayLike

from boss_asktell import BossWarning
from boss_asktell._common import Array, one_of, single_threaded, whole_number
from boss_asktell._format import table

from ._checks import per_row
from ._engines import build_engine
from ._fit import Fit
from ._integration import integrate, starting_points
from ._laplace import Engine
from ._likelihoods import Likelihood
from ._terms import Term

DESIGNS = ("auto", "product", "ccd")


@attrs.frozen(eq=False, slots=False, init=False, repr=False)
class LGM:
    """y ~ likelihood(eta), where eta = offset + the sum of the named terms.

    No intercept is added unasked.
    """

    likelihood: Likelihood
    terms: dict[str, Term]
    offset: Array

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
        self.__attrs_init__(likelihood, dict(terms), per_row(offset, "offset", likelihood.n_rows))

    def fit(self, k: int = 4, *, design: str = "auto") -> Fit:
        """Laplace over the latent field, then adaptive quadrature over the s hyperparameters.

        `design="product"` is Gauss-Hermite with k nodes an axis, k^s in all. "ccd" is a central
        composite design, whose size grows about as s^2. "auto" takes it above 1,024 nodes.
        A fit that should not be trusted warns, and lists the reasons in `Fit.warnings`.
        """
        fit = self._fit(whole_number(k, "k"), one_of(design, "design", DESIGNS))
        for message in fit.warnings:
            warnings.warn(message, BossWarning, stacklevel=2)
        return fit

    def _engine(self) -> Engine:
        return build_engine(self.likelihood, self.terms, self.offset)

    @single_threaded
    def _fit(self, k: int, design: str) -> Fit:
        # Trial steps may overflow. They are rejected by their value, and a bad result is reported.
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            engine = self._engine()
            return Fit(
                self, *integrate(engine, starting_points(engine, self.likelihood), k, design)
            )

    def __repr__(self) -> str:
        rows = [
            [name, type(term).__name__, f"{term._shape[1]:,}"] for name, term in self.terms.items()
        ]
        heading = f"LGM: {type(self.likelihood).__name__}, {self.likelihood.n_rows:,} rows"
        return f"{heading}\n{table([['term', 'kind', 'size'], *rows])}"
