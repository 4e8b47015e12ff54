"""The test posteriors and data sets, which live beside the checkout and are read by path."""

from __future__ import annotations

import functools
import importlib.util
import sys
from pathlib import Path
from types import ModuleType

SHARED = Path(__file__).resolve().parents[2] / "shared"


@functools.cache
def posteriors() -> ModuleType:
    path = SHARED / "posteriors.py"
    spec = importlib.util.spec_from_file_location("posteriors", path)
    if spec is None or spec.loader is None or not path.exists():
        raise SystemExit(f"This benchmark needs {path}.")
    module = sys.modules["posteriors"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
