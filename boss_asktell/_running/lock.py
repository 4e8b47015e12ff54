"""One run to a checkpoint. The system holds the lock, so it ends with the process."""

from __future__ import annotations

import contextlib
import errno
import glob
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

from .._base.checks import BossWarning
from .._history.checkpoint import CheckpointError


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextlib.contextmanager
def exclusive(checkpoint: Path) -> Iterator[None]:
    target = Path(os.path.realpath(checkpoint))
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"checkpoint is in the folder {target.parent}, which does not exist. Create it first."
        )
    path = target.with_name(f"{target.name}.lock")
    busy = CheckpointError(
        f"{checkpoint} is in use by another run. Wait for it, or give this run its own checkpoint."
    )
    with path.open("ab") as file:
        try:
            _lock(file.fileno())
            # The holder removes the file as it leaves, so ours may be one that no longer counts.
            if not os.path.samestat(os.fstat(file.fileno()), path.stat()):
                raise busy
        except OSError as error:
            if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                raise busy from None
            warnings.warn(
                f"This file system has no locks, so start only one run on {checkpoint}.",
                BossWarning,
                stacklevel=2,
            )
        try:
            for scratch in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.tmp"):
                scratch.unlink()  # left by a run that was killed as it wrote
            yield
        finally:
            with contextlib.suppress(OSError):
                path.unlink()
