import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest

from boss_asktell import BossSampler, BossWarning, run

ROOT = Path(__file__).resolve().parents[1]
LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


def bell(alpha):
    return -0.5 * float(np.sum(np.square(alpha)))


def step(sampler, logpost, n):
    """Ask and tell n times; return the asks."""
    asks = []
    for _ in range(n):
        asks.append(sampler.ask())
        sampler.tell(asks[-1], logpost(asks[-1]))
    return np.array(asks)


def explored(bounds, logpost, n, seed=0, **options):
    sampler = BossSampler(bounds, seed=seed, **options)
    step(sampler, logpost, n)
    return sampler


def quietly(function, *args, **options):
    with warnings.catch_warnings(action="ignore", category=BossWarning):
        return function(*args, **options)


def slow(*values):
    """One case of a parametrised test."""
    return pytest.param(*values, marks=pytest.mark.slow)


def fresh(**options):
    return BossSampler([(-5, 5)], seed=0, **options)


def spend(sampler, evaluate, budget, **options):
    return quietly(run, sampler, evaluate, budget, stop_when_converged=False, **options)


def output_of(*command, **options):
    done = subprocess.run(
        list(map(str, command)),
        capture_output=True,
        text=True,
        timeout=200,
        **options,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def python(*arguments, **options):
    return output_of(sys.executable, *arguments, **options)


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


def is_running(pid):
    import psutil

    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
