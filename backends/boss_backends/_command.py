"""Any program as a function from alpha to the log posterior."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
from numpy.typing import ArrayLike

from boss_asktell._base.checks import as_floats, positive, validator, whole_number
from boss_asktell._base.parallel import dask_client
from boss_asktell._base.pickling import PublicName, Saved
from boss_asktell._base.programs import as_argument, require_program, run_program
from boss_asktell._base.threads import thread_limits


class CommandError(RuntimeError, metaclass=PublicName):
    """The program failed, ran out of time or printed no log posterior."""


def _arguments(command: Any) -> tuple[str, ...]:
    if isinstance(command, str | bytes | os.PathLike) or not command:
        raise TypeError(
            "command must be a list such as ['Rscript', 'fit.R'], as no shell is used; got "
            f"{command!r}."
        )
    return tuple(
        os.fsdecode(part) if isinstance(part, bytes | os.PathLike) else str(part)
        for part in command
    )


@attrs.frozen(eq=False, slots=False)
class CommandBackend(Saved):
    """Runs `command`, followed by alpha, and reads the last non-blank line that it prints.

    `NA` and `NaN` come back as NaN, which is a failure, and `-Inf` as zero density. Any other
    output, a non-zero exit or a time-out (in seconds) raises `CommandError`. `env` adds to the
    environment. `threads` limits BLAS and OpenMP in the program; under `run`, it inherits its
    worker's share of the cores by default. The program and `cwd` must exist here, unless `check`
    is False or joblib's Dask backend is active. With `gradient`, that line holds the log posterior
    and then its derivatives, and both are returned, for `run(..., gradient=True)`. Lines such as
    `boss-extra cases 3 8 21` give extras, which are then returned as well.
    """

    command: Sequence[Any] = attrs.field(converter=_arguments)
    timeout: float | None = attrs.field(
        default=None,
        kw_only=True,
        validator=validator(positive),
    )
    cwd: str | os.PathLike[str] | None = attrs.field(default=None, kw_only=True)
    env: Mapping[str, str] | None = attrs.field(default=None, kw_only=True, repr=False)
    threads: int | None = attrs.field(
        default=None,
        kw_only=True,
        validator=validator(whole_number),
    )
    check: bool = attrs.field(default=True, kw_only=True, repr=False)
    gradient: bool = attrs.field(default=False, kw_only=True, repr=False)

    def __attrs_post_init__(self) -> None:
        if not self.check or dask_client() is not None:
            return
        otherwise = " If only the workers have it, pass check=False."
        if self.cwd is not None and not os.path.isdir(self.cwd):
            raise FileNotFoundError(f"cwd {os.fspath(self.cwd)!r} is not a folder.{otherwise}")
        require_program(self.command[0], self.cwd, self._environment(), otherwise)

    def _environment(self) -> dict[str, str]:
        return {
            **os.environ,
            **(thread_limits(self.threads) if self.threads else {}),
            **(self.env or {}),
        }

    def __call__(self, alpha: ArrayLike) -> Any:
        values = [as_argument(value) for value in as_floats(alpha, "alpha").ravel()]
        return run_program(
            self.command,
            values,
            self._environment(),
            self.timeout,
            self.cwd,
            CommandError,
            gradient=self.gradient,
        )
