import logging
import multiprocessing
import os
import random
import sys
import threading
import time
import warnings

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from boss_asktell import BossSampler, BossWarning, CheckpointError, EvaluationError, run
from boss_backends import CommandBackend, LaplaceBackend
from boss_backends.lgm import LGM, Fixed, Poisson
from helpers import LOG_ROOT_TWO_PI, bell, fresh, is_running, python, quietly, spend, wait_for


def test_it_stops_at_convergence_and_logs(caplog):
    sampler = fresh()
    with caplog.at_level(logging.INFO, "boss_asktell"):
        assert run(sampler, bell, budget=50) is sampler
    assert sampler.stop_reason == "converged"
    assert sampler.surrogate().log_evidence == pytest.approx(LOG_ROOT_TWO_PI, abs=0.01)
    assert len(caplog.records) == sampler.n_evaluations + 1 < 25


def test_the_budget_counts_earlier_and_failed_evaluations():
    sampler = fresh()
    sampler.tell([-1, 1], [np.nan, 0])
    with pytest.warns(BossWarning, match="budget ran out"):
        run(sampler, bell, budget=4)
    assert (sampler.n_evaluations, sampler.stop_reason) == (3, "budget")


def test_resuming_equals_an_unbroken_run(tmp_path):
    calls, path = [], tmp_path / "run.json"

    def interrupted(alpha):
        calls.append(alpha[0])
        if len(calls) == 7:
            raise KeyboardInterrupt
        return bell(alpha), {"square": alpha[0] ** 2}

    with pytest.raises(KeyboardInterrupt):
        run(fresh(), interrupted, 8, checkpoint=path)
    spend(fresh(), interrupted, 8, checkpoint=path)
    resumed = spend(fresh(), interrupted, 9, checkpoint=path)
    assert (calls[6], len(calls)) == (calls[7], 11)  # one tests that the checkpoint is ours
    np.testing.assert_array_equal(
        resumed.history["alpha"], spend(fresh(), bell, 9).history["alpha"]
    )
    np.testing.assert_array_equal(resumed.history["square"], resumed.history["alpha"] ** 2)
    assert os.listdir(tmp_path) == ["run.json"]


def test_resuming_keeps_what_only_the_sampler_knows_and_follows_widen(tmp_path):
    path, other = tmp_path / "run.json", fresh()
    spend(fresh(), bell, 3, checkpoint=path)
    other.tell(0.25, bell(0.25))
    other.widen([(-6, 6)])
    assert spend(other, bell, 4, checkpoint=path).n_evaluations == 4
    again = spend(fresh(), pytest.fail, 4, checkpoint=path)
    assert (again.bounds, again.n_evaluations) == ({"alpha": (-6, 6)}, 4)


def test_a_checkpoint_that_is_not_ours_is_never_overwritten(tmp_path):
    path = tmp_path / "run.json"
    BossSampler([(0, 1)]).save(path)
    for message in ("another box", "not a boss-asktell"):
        before = path.read_bytes()
        with pytest.raises(CheckpointError, match=message):
            run(fresh(), bell, 3, checkpoint=path)
        assert path.read_bytes() == before
        path.write_text("my thesis")


def test_a_second_run_on_one_checkpoint_is_told_so(tmp_path):
    def second_run(_):
        with pytest.raises(CheckpointError, match="in use by another run"):
            run(fresh(), bell, 9, checkpoint=tmp_path / "run.json")

    spend(fresh(), bell, 2, checkpoint=tmp_path / "run.json", callback=second_run)
    assert BossSampler.load(tmp_path / "run.json").n_evaluations == 2


def test_early_failures_show_the_traceback_and_are_tried_again_once_mended(tmp_path):
    def misspelt(alpha):
        return {}["sigma"]

    with pytest.raises(EvaluationError, match=r"(?s)first 5 .*in misspelt.*KeyError: 'sigma'"):
        run(fresh(), misspelt, 50, checkpoint=tmp_path / "run.json")
    assert not len(run(fresh(), bell, 50, checkpoint=tmp_path / "run.json").failed)


@pytest.mark.parametrize(("retries", "n_failed"), [(0, 2), (1, 0)])
def test_failures_are_recorded_and_retried_on_request(retries, n_failed):
    seen = set()

    def flaky(alpha):
        if alpha[0] < -1 and alpha[0] not in seen:
            seen.add(alpha[0])
            sys.exit("licence server down")
        return bell(alpha)

    sampler = spend(fresh(), flaky, 5, retries=retries)
    assert len(sampler.failed) == n_failed
    assert sampler.history["attempts"].sum() == 5
    assert (
        sum("licence server down" in message for message in sampler.history["message"]) == n_failed
    )


def test_a_backends_doubts_stay_with_the_point_and_are_reported():
    def doubtful(alpha):
        warnings.warn("flat hyperparameter", BossWarning, stacklevel=1)
        return bell(alpha)

    with pytest.warns(BossWarning, match="2 of 2 evaluations raised a doubt.*flat hyperparameter"):
        sampler = run(fresh(), doubtful, 2, stop_when_converged=False)
    assert sampler.history["message"] == ["flat hyperparameter"] * 2


def test_callback_time_budget_and_progress(capsys):
    assert run(fresh(), bell, 50, callback=lambda s: s.n_evaluations == 3).n_evaluations == 3
    assert capsys.readouterr().err == ""
    assert spend(fresh(), bell, 50, time_budget=1e-9, progress=True).stop_reason == "time_budget"
    assert "0/50" in capsys.readouterr().err


def test_workers_survive_a_crash_and_a_hang_and_share_the_cores(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)

    def unruly(alpha):
        if alpha[0] == 1:
            os._exit(9)
        time.sleep(600 * (alpha[0] == 2))
        return -(alpha[0] ** 2), {"pid": os.getpid(), "threads": os.environ["OMP_NUM_THREADS"]}

    history = spend(fresh(initial_points=[0, 1, 2, 3, 4]), unruly, 5, n_jobs=2, timeout=1.5).history
    messages = dict(zip(history["alpha"], history["message"], strict=True))
    assert "worker died" in messages[1]
    assert "timed out" in messages[2]
    assert history["failed"].sum() == 2
    assert set(history["threads"]) == {None, str(max(joblib.cpu_count() // 2, 1))}
    assert not any(is_running(pid) for pid in history["pid"] if pid)


def test_joblibs_thread_limit_reaches_a_program():
    backend = CommandBackend(
        [sys.executable, "-S", "-c", "import os; print(os.environ['MKL_NUM_THREADS'])"]
    )
    with joblib.parallel_config(backend="loky", inner_max_num_threads=3):
        assert spend(fresh(), backend, 1, n_jobs=2).history["logpost"].tolist() == [3]


def test_a_free_worker_does_not_wait_for_a_slow_one():
    sampler = fresh(initial_points=[0])

    def uneven(alpha):
        if alpha[0] == 0:
            wait_for(lambda: sampler.n_evaluations == 5)
        return bell(alpha)

    with joblib.parallel_config(backend="threading", n_jobs=2):
        assert spend(sampler, uneven, 6).history["alpha"][-1] == 0
    assert sampler.n_evaluations == 6


def test_a_thread_that_hangs_is_a_failure_and_frees_its_place():
    release = threading.Event()

    def stuck(alpha):
        release.wait(60 * (alpha[0] == 0))
        return bell(alpha)

    with joblib.parallel_config(backend="threading"):
        sampler = spend(fresh(initial_points=[0, 1]), stuck, 2, n_jobs=1, timeout=0.5)
    release.set()
    assert sampler.history["failed"].tolist() == [True, False]
    assert "timed out" in sampler.history["message"][0]


def test_an_unpicklable_function_is_named():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="evaluate cannot be sent"):
        run(fresh(), lambda alpha: lock, 3, n_jobs=2)


WORKERS = """
import ctypes, os, time, joblib, numpy as np
from boss_asktell import BossSampler, run
kept = []

def evaluate(alpha):
    print("from Python")
    ctypes.CDLL(None).puts(b"from C")
    if not kept:  # loky looks at a worker's memory once a second
        kept.append(np.ones(45_000_000))
        time.sleep(1.1)
    return alpha[0], {"pid": os.getpid(), "mark": os.environ.get("MARK")}

options = {"initializer": lambda mark: os.environ.update(MARK=mark), "initargs": ("set",)}
with joblib.parallel_config(backend="loky", **options if joblib.__version__ >= "1.5" else {}):
    sampler = run(BossSampler([(0, 1)], n_initial=10), evaluate, 10, n_jobs=np.int64(2))
assert len(set(sampler.history["pid"])) <= 2
assert joblib.__version__ < "1.5" or set(sampler.history["mark"]) == {"set"}
"""


@pytest.mark.skipif(os.name != "posix", reason="prints through libc")
def test_workers_are_initialised_keep_their_memory_and_lose_no_output(monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    printed = python("-c", WORKERS)
    assert (printed.count("from Python"), printed.count("from C")) == (10, 10)


def test_a_daemon_process_evaluates_by_itself(monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    with pytest.warns(BossWarning, match="multiprocessing.Pool"):
        assert run(fresh(), bell, 3, n_jobs=2, stop_when_converged=False).n_evaluations == 3


def test_threads_keep_their_own_doubts_and_leave_blas_as_it_was():
    backend = LaplaceBackend(lambda a: LGM(Poisson([1, 2] * 50), {"x": Fixed(a[0] * np.ones(100))}))

    def doubtful(alpha):
        warnings.warn(f"at {alpha[0]}", BossWarning, stacklevel=1)
        return sum(backend(alpha) for _ in range(5))

    with threadpool_limits(2, "blas"), joblib.parallel_config(backend="threading"):
        before = threadpool_info(), list(warnings.filters)
        history = spend(fresh(n_initial=20), doubtful, 20, n_jobs=np.int64(-1)).history
        assert (threadpool_info(), warnings.filters) == before
    assert history["message"] == [f"at {alpha}" for alpha in history["alpha"]]


def test_each_evaluation_has_its_own_noise_wherever_it_runs():
    def noise(**options):
        history = spend(fresh(n_initial=12), lambda alpha, rng: rng.normal(), 12, **options).history
        return sorted(history["logpost"])

    with joblib.parallel_config(backend="threading"):
        assert noise() == noise(n_jobs=3) == sorted(set(noise()))
    assert spend(fresh(), lambda alpha, rng=7: rng, 1).history["logpost"].tolist() == [7]


@pytest.mark.parametrize("noise_sd", [0, 1])
def test_a_copied_generator_is_reported_and_declared_noise_is_independent(noise_sd):
    sources = np.random.default_rng(0), np.random.RandomState(0), random.Random(0)

    def noisy(alpha):
        time.sleep(0.05)
        return alpha[0], {"draws": [source.random() for source in sources]}

    with pytest.warns(BossWarning, match="each worker gets a copy") as caught:
        sampler = run(
            fresh(n_initial=12), noisy, 12, n_jobs=2, noise_sd=noise_sd, stop_when_converged=False
        )
    assert len(caught) == 1
    assert not noise_sd or len(np.unique(sampler.history["draws"])) == 36


def test_a_constant_function_is_reported():
    with pytest.warns(BossWarning, match="Every finite value is the same"):
        sampler = run(fresh(), lambda alpha: 1.0)
    assert "dev.off()" in quietly(sampler.surrogate).summary()
