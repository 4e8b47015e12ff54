"""Runs a benchmark's function on a released commit, so that ratios come from one run."""

from __future__ import annotations

import contextlib
import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

RELEASE = "d06f6b4"
ROOT = Path(__file__).resolve().parents[1]


def _check_source(folder: str) -> None:
    import boss_asktell

    assert Path(boss_asktell.__file__).is_relative_to(folder), boss_asktell.__file__


@contextlib.contextmanager
def worker(commit: str | None = None) -> Iterator[Executor]:
    """One fresh process, which imports the packages of that commit, or else of the checkout."""
    with tempfile.TemporaryDirectory() as folder:
        if commit:
            command = ["git", "archive", commit, "boss_asktell", "backends"]
            packed = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
            with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
                archive.extractall(folder)
        source, before = folder if commit else str(ROOT), sys.path.copy()
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            sys.path[:0] = [source, f"{source}/backends"]  # the child copies it
            try:
                pool.submit(_check_source, source).result()
            finally:
                sys.path[:] = before
            yield pool
