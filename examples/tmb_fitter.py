"""Wrap a fitter that gives gradients. It needs Rscript, the TMB package and a C++ compiler."""

import subprocess
import tempfile
from pathlib import Path

from boss_asktell import BossSampler, run
from boss_backends import CommandBackend

script = Path(__file__).resolve().with_name("orange.R")
bounds = {"asymptote": (100, 300), "midpoint": (500, 1100), "scale": (200, 600), "sigma": (4, 16)}

with tempfile.TemporaryDirectory() as folder:
    subprocess.run(["Rscript", script], cwd=folder, check=True, capture_output=True)  # compiles it
    backend = CommandBackend(["Rscript", script], cwd=folder, gradient=True)
    sampler = BossSampler(bounds, seed=0, thoroughness=0)  # this model has one mode
    run(sampler, backend, gradient=True)
print(sampler.surrogate().summary(), sampler.diagnostics, sep="\n")
