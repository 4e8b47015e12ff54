"""Any program as a function from alpha to the log posterior."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import signal
import subprocess
import threading
from collections.abc import Mapping, Sequence
from typing import IO, Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from boss_asktell._base.checks import as_floats, positive, validator, whole_number
from boss_asktell._base.parallel import child_groups
from boss_asktell._base.pickling import PublicName, Saved
from boss_asktell._base.threads import thread_limits

_KEPT_BYTES = 16_384
_QUOTED_CHARACTERS = 600
# Fortran writes D for E, and drops the letter from an exponent of three digits.
_NUMBER = re.compile(
    r"(?P<mantissa>[+-]?(?:\d+\.?\d*|\.\d+))"
    r"(?:[ed](?P<exponent>[+-]?\d+)|(?<=\.\d|\d\d)(?P<bare>[+-]\d{3}))?",
    re.ASCII,
)


class CommandError(RuntimeError, metaclass=PublicName):
    """The program failed, ran out of time or printed no log posterior."""


def parse_log_posterior(line: str) -> float | None:
    """The number on a line as R, Python, C or Fortran prints it; None if that is not all."""
    text = line.strip().removeprefix("[1]").strip().lower()
    if re.fullmatch(r"na|na_real_|[+-]?nan(\(ind\))?", text):
        return np.nan
    if text in ("-inf", "-infinity"):
        return -np.inf
    match = _NUMBER.fullmatch(text)
    if match is None or (match["bare"] and "." not in match["mantissa"]):
        return None
    value = float(f"{match['mantissa']}e{match['exponent'] or match['bare'] or 0}")
    return None if value == np.inf else value


class _Tail(threading.Thread):
    """Drains a pipe, so that the program never blocks on it, and keeps only the end."""

    def __init__(self, pipe: IO[bytes]) -> None:
        super().__init__(daemon=True)
        self._pipe, self._kept, self.cut = pipe, b"", False
        self.start()

    def run(self) -> None:
        with self._pipe:
            while chunk := self._pipe.read(65_536):
                joined = self._kept + chunk
                text = joined.rstrip()
                # Any amount of trailing blank space must not push the last line out.
                blank = joined[len(text) :]
                self.cut |= len(text) > _KEPT_BYTES
                self._kept = text[-_KEPT_BYTES:] + (
                    b"\n" if b"\n" in blank or b"\r" in blank else blank[:1]
                )

    def text(self) -> str:
        self.join(2)  # a process that left the group may hold the pipe open for ever
        return self._kept.decode("utf-8-sig", errors="replace").strip()


def _end_group(process: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        else:
            process.kill()
    child_groups.discard(process.pid)
    process.wait()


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
    worker's share of the cores by default.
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

    def __attrs_post_init__(self) -> None:
        if self.cwd is not None and not os.path.isdir(self.cwd):
            raise FileNotFoundError(f"cwd {os.fspath(self.cwd)!r} is not a folder.")
        program = self.command[0]
        located = os.path.join(self.cwd or "", program) if os.path.dirname(program) else program
        if shutil.which(located, path=self._environment().get("PATH")) is None:
            raise FileNotFoundError(
                f"command starts with {program!r}, which is not an executable program. Install it, "
                "give its full path, or put its interpreter first."
            )

    def _environment(self) -> dict[str, str]:
        return {
            **os.environ,
            **(thread_limits(self.threads) if self.threads else {}),
            **(self.env or {}),
        }

    def __call__(self, alpha: ArrayLike) -> float:
        # No exponents: "-1e-05" looks like an option to Rscript and to argparse.
        values = [
            np.format_float_positional(v, trim="0") for v in as_floats(alpha, "alpha").ravel()
        ]
        process = subprocess.Popen(
            [*self.command, *values],
            bufsize=0,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            cwd=self.cwd,
            env=self._environment(),
            start_new_session=True,
        )
        assert process.stdout is not None
        assert process.stderr is not None
        try:
            child_groups.add(process.pid)
            stdout, stderr = _Tail(process.stdout), _Tail(process.stderr)
            status = process.wait(self.timeout)
            problem = (
                f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
            )
        except subprocess.TimeoutExpired:
            status, problem = 1, f"timed out after {self.timeout:g} s"
        finally:
            _end_group(process)
        output = stdout.text()
        if status == 0:
            lines = re.split(r"[\r\n]", output)
            whole = len(lines) > 1 or not stdout.cut
            if whole and (value := parse_log_posterior(lines[-1])) is not None:
                return value
            problem = "did not print a log posterior (a number, -Inf or NA) alone on its last line"
        raise CommandError(
            f"{self.command[0]} {problem} at alpha = {' '.join(values)}.\n"
            f"End of stdout: {output[-_QUOTED_CHARACTERS:]!r}\n"
            f"End of stderr: {stderr.text()[-_QUOTED_CHARACTERS:]}"
        )
