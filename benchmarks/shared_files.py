"""The test posteriors and data sets, which live beside the checkout and are read by path."""

from __future__ import annotations

import functools
import importlib.util
import sys
from pathlib import Path
from types import ModuleType

SHARED = Path(__file__).resolve().parents[2] / "shared"


@functools.cache
def shared_module(name: str) -> ModuleType:
    path = SHARED / f"{name}.py"
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None or not path.exists():
        raise SystemExit(f"This benchmark needs {path}.")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def posteriors() -> ModuleType:
    return shared_module("posteriors")


def real_posteriors() -> ModuleType:
    shared_module("truth")
    return shared_module("real_posteriors")
