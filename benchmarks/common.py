"""What every benchmark shares. Import it first: it limits BLAS to one thread."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

for _library in ("OMP", "OPENBLAS", "MKL"):
    os.environ[f"{_library}_NUM_THREADS"] = "1"
sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))


def ignore_doubts() -> None:
    """Benchmarks look at unconverged posteriors on purpose."""
    from boss_asktell import BossWarning

    warnings.simplefilter("ignore", BossWarning)


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(cells: Sequence[str]) -> None:
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))


def peak_megabytes() -> float:
    """Of this process."""
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
