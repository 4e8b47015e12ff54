"""Runs that are really killed, in processes of their own."""

import os
import signal
import subprocess
import sys

import pytest

from boss_asktell import BossSampler
from helpers import is_running, python, slow, wait_for

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs fork and POSIX signals")

# Forking spares each of the 50 runs the cost of starting Python.
KILL_AT_RANDOM = """
import os, random, signal, sys, time
from boss_asktell import BossSampler, run
random.seed(0)
BossSampler([(0, 1)]).ask(9)
total = 0
for trial in range(50):
    path = f"{sys.argv[1]}/run{trial // 10}.json"
    reports, report = os.pipe()
    if not (child := os.fork()):
        tell = lambda s: os.write(report, f"{float(s.history['alpha'][-1])!r} ".encode())
        run(BossSampler([(0, 1)], seed=0, n_initial=2000), lambda a: a[0], 2000, checkpoint=path,
            callback=tell, stop_when_converged=False)
        os._exit(1)
    os.close(report)
    first = os.read(reports, 4096)
    time.sleep(random.uniform(0, 0.03))
    os.kill(child, signal.SIGKILL)
    assert os.waitpid(child, 0)[1] == signal.SIGKILL
    with os.fdopen(reports, "rb") as rest:
        reported = set(map(float, (first + rest.read()).split()))
    assert reported <= set(BossSampler.load(path).history["alpha"])
    total += len(reported)
print(total)
"""

HANG = """
import sys
from boss_asktell import BossSampler, run
from boss_backends import CommandBackend
hang = 'echo $$ $PPID > $1.tmp; mv $1.tmp $1.pid; exec sleep 600'
program = f'case $1 in 0.0|1.0) echo -1;; *) {hang};; esac'
backend = CommandBackend(["sh", "-c", program, "sh"], cwd=sys.argv[1])
run(BossSampler([(0, 3)], initial_points=[0, 1, 2, 3]), backend, 4,
    n_jobs=int(sys.argv[2]), checkpoint=sys.argv[1] + "/run.json")
"""


@pytest.mark.slow
def test_sigkill_at_50_random_moments_loses_nothing_reported(tmp_path):
    assert int(python("-c", KILL_AT_RANDOM, tmp_path)) >= 50


@pytest.mark.parametrize(
    ("number", "n_jobs", "whole_group", "status"),
    [
        slow(signal.SIGINT, 2, True, -2),
        (signal.SIGINT, 1, True, -2),
        (signal.SIGHUP, 2, True, 129),
        slow(signal.SIGTERM, 2, False, 143),
        (signal.SIGTERM, 1, False, 143),
        slow(signal.SIGKILL, 2, False, -9),
        (signal.SIGKILL, 1, False, -9),
    ],
)
def test_a_signal_keeps_the_results_and_leaves_no_child(
    tmp_path, number, n_jobs, whole_group, status
):
    reset = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    reset += "signal.signal(signal.SIGHUP, signal.SIG_DFL)\n"
    with subprocess.Popen(
        [sys.executable, "-c", reset + HANG, tmp_path, str(n_jobs)],
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as process:
        try:
            wait_for(lambda: len(list(tmp_path.glob("*.pid"))) == n_jobs)
            (os.killpg if whole_group else os.kill)(process.pid, number)
            assert process.wait(60) == status
        finally:
            process.kill()
    pids = [int(pid) for file in tmp_path.glob("*.pid") for pid in file.read_text().split()]
    wait_for(lambda: not any(map(is_running, pids)), 10)
    saved = BossSampler.load(tmp_path / "run.json")
    assert (saved.n_evaluations, len(saved.failed), len(saved.pending)) == (2, 0, n_jobs)
