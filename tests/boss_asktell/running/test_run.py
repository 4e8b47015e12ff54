import logging
import os
import sys
import threading
import time

import joblib
import numpy as np
import pytest

from boss_asktell import BossSampler, BossWarning, CheckpointError, EvaluationError, run
from boss_backends import CommandBackend, average_summaries
from helpers import LOG_ROOT_TWO_PI, bell, is_running, quietly, wait_for


def fresh(**options):
    return BossSampler([(-5, 5)], seed=0, **options)


def spend(sampler, evaluate, budget, **options):
    return quietly(run, sampler, evaluate, budget, stop_when_converged=False, **options)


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
    assert (calls[6], len(calls)) == (calls[7], 10)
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
        import warnings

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


def test_a_dask_cluster_that_loses_a_worker():
    distributed = pytest.importorskip("distributed")
    import dask

    def deadly(alpha):
        if alpha[0] == 1:
            os._exit(9)
        return -0.5 * alpha[0] ** 2, {"pid": os.getpid()}

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        sampler = spend(fresh(initial_points=[0, 1]), deadly, 9, n_jobs=2)
        mixture = average_summaries(
            quietly(sampler.quadrature_points, 3), lambda alpha: (alpha[0], 1.0)
        )
    assert [1] in sampler.failed.tolist()
    assert any("KilledWorker" in message for message in sampler.history["message"])
    assert sampler.n_evaluations >= 7
    assert os.getpid() not in sampler.history["pid"]
    assert mixture.sd == pytest.approx(np.sqrt(2), abs=0.02)
