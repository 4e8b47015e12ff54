"""Wrap a fitter in R. It needs Rscript and the mgcv package."""

from pathlib import Path

from boss_asktell import BossSampler, run
from boss_backends import CommandBackend

backend = CommandBackend(["Rscript", Path(__file__).with_name("box_cox.R")], timeout=120)
sampler = run(BossSampler({"lambda": (-1.5, 2)}, seed=0), backend, budget=30, n_jobs=2)
print(sampler.surrogate().summary())
