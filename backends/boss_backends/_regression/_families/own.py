"""A likelihood of the user's own: a class that takes the response, or an object that holds it."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import optimize

from boss_asktell._base.types import Array

from ...lgm import Likelihood
from ...lgm._algebra.layout import Hyperparameters
from .._columns.column import Column
from .._priors import Scale
from .protocol import Data, Family, Left, linear_scale


def passed_on(name: str) -> Any:
    """A reader that hands a call's columns to the user's class: by position, or under that name."""

    def read(first: Column, *others: Column) -> Data:
        arrays = [column.as_array() for column in (first, *others)]
        return {name: arrays if name == "response" or others else arrays[0]}

    return read


class Own(Family):
    name = "your own"

    def __init__(self, left: Left, given: Any) -> None:
        super().__init__(left)
        self._given = given

    @property
    def title(self) -> str:
        return str(getattr(self._given, "__name__", type(self._given).__name__))

    def read(self, response: Column) -> Data:
        return {"response": [response.as_array()]}

    def blank(self, n_rows: int) -> Data:
        raise ValueError("kind='observation' needs one of the built-in families.")

    def _made(self, data: Data, priors: Mapping[str, Any]) -> Likelihood:
        found, (n,) = self._given, {len(values) for values in data["response"]}
        options = {key: value for key, value in data.items() if key != "response"} | dict(priors)
        if not isinstance(found, Likelihood):
            try:
                inspect.signature(found).bind(*data["response"], **options)
            except TypeError as error:
                raise ValueError(
                    f"family must take the response, and {list(options)} by name: {error}."
                ) from None
            found = found(*(values.copy() for values in data["response"]), **options)
        elif options:
            raise ValueError(
                f"family is a finished likelihood, which cannot take {list(options)}. Pass its "
                "class."
            )
        if not isinstance(found, Likelihood):
            raise ValueError(f"family must give a Likelihood; got {type(found).__name__}.")
        if found.n_rows != n:
            raise ValueError(
                f"family has {found.n_rows} rows, but the data have {n} complete ones. Pass its "
                "class."
            )
        return found

    def scale(self, data: Data, offsets: Sequence[Array]) -> Scale:
        """Its link is not declared, so see what constant predictor suits the data."""
        made, y = self._made(data, {}), data["response"][0]
        own = Hyperparameters(made, {})
        values = own.values(None, own.modes())

        def cost(level: float) -> float:
            with np.errstate(all="ignore"):
                value = made.log_density(level + offsets[0], **values)
            return float(np.nan_to_num(level**2 * 1e-6 - value, nan=1e300, posinf=1e300))

        reach = 50.0  # of a predictor under a link, within which its level is sought
        level = optimize.minimize_scalar(cost, bounds=(-reach, reach), method="bounded").x
        probe = np.array([-2.0, 0.5, 3.0])
        self.is_identity = abs(level) > 0.99 * reach and y.dtype.kind == "f"
        with contextlib.suppress(NotImplementedError):
            self.is_identity = np.array_equal(made.inverse_link(probe), probe)
        return (
            linear_scale(y, offsets, data.get("freq")) if self.is_identity else Scale(float(level))
        )

    def priors(self, data: Data, scale: Scale) -> dict[str, tuple[str, Any]]:
        return {name: (name, prior) for name, prior in self._made(data, {}).hyperparameters.items()}

    def likelihood(self, data: Data, priors: Mapping[str, Any]) -> Likelihood:
        own = (plain := self._made(data, {})).hyperparameters
        stated = {name: prior for name, prior in priors.items() if prior != own[name]}
        return self._made(data, stated) if stated else plain

    def observations(self, data: Data, priors: Mapping[str, Any]) -> Likelihood:
        return self.likelihood(data, priors)

    def observed(self, likelihood: Any) -> Array | None:
        response = self._left.response
        return None if response is None or response.is_factor else response.numbers
