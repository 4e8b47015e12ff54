"""run on Dask, with clusters of the tests' own on this machine."""

import contextlib
import os
import threading
import time
import warnings

import joblib
import numpy as np
import pytest

from boss_asktell import BossWarning, run
from boss_backends import CommandBackend, average_summaries
from helpers import fresh, is_running, quietly, spend, wait_for

dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")


@contextlib.contextmanager
def cluster(n_workers, *, processes=False, **options):
    local = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
        "threads_per_worker": 1,
    }
    with (
        distributed.LocalCluster(
            n_workers=n_workers, processes=processes, resources={"licence": 1}, **local
        ) as made,
        distributed.Client(made),
        joblib.parallel_config(backend="dask", **options),
    ):
        yield made


def napping(seconds):
    def evaluate(alpha):
        began = time.time()
        time.sleep(seconds)
        return -(alpha[0] ** 2), {
            "worker": distributed.get_worker().name,
            "span": [began, time.time()],
        }

    return evaluate


def most_at_once(history):
    spans = np.array(history["span"])
    return ((spans[:, :1] >= spans[:, 0]) & (spans[:, :1] < spans[:, 1])).sum(axis=1).max()


def test_it_waits_for_workers_and_uses_those_that_join():
    with cluster(0, wait_for_workers_timeout=0.01) as made:
        assert quietly(run, fresh(), napping(0), time_budget=0.1).stop_reason == "time_budget"
        threading.Timer(0.3, made.scale, [1]).start()
        sampler = spend(
            fresh(n_initial=99), napping(0.3), 12, n_jobs=-1, callback=lambda _: made.scale(3)
        )
    assert most_at_once(sampler.history) == 3


def test_an_adaptive_cluster_grows_from_nothing():
    with cluster(0) as made:
        made.adapt(minimum=0, maximum=3, interval="50ms", target_duration="100ms", wait_count=99)
        assert most_at_once(spend(fresh(n_initial=99), napping(0.3), 14, n_jobs=-1).history) == 3


def test_none_of_a_resource_is_no_restriction():
    with cluster(1, resources={"licence": 0, "gpu": 0}):
        assert run(fresh(), napping(0), 3, stop_when_converged=False).n_evaluations == 3


def test_tasks_keep_their_restrictions_and_carry_no_closure():
    big, sizes, nap = np.ones(500_000), [], napping(0)

    def evaluate(alpha):
        warnings.warn("flat hyperparameter", BossWarning, stacklevel=1)
        return nap(alpha * big[0])

    with cluster(2, workers=[1], resources={"licence": 1}) as made:

        def look(_):
            tasks = list(made.scheduler.tasks.values())
            sizes.extend(len(distributed.protocol.pickle.dumps(task.run_spec)) for task in tasks)
            assert all(task.resource_restrictions == {"licence": 1} for task in tasks)

        with pytest.warns(BossWarning, match="4 of 4 evaluations raised a doubt.*flat hyper"):
            history = run(fresh(), evaluate, 4, callback=look, stop_when_converged=False).history
        assert not any(name.startswith("boss") for name in made.scheduler.worker_plugins)
    assert (set(history["worker"]), set(history["message"])) == ({1}, {"flat hyperparameter"})
    assert max(sizes) < 10_000


def test_a_time_out_keeps_to_the_workers_own_thread(tmp_path):
    def evaluate(alpha):
        distributed.get_worker()
        (tmp_path / "busy").mkdir()  # which fails if two run at once
        time.sleep(0.8 * (alpha[0] < 0))
        (tmp_path / "busy").rmdir()
        return -(alpha[0] ** 2)

    with cluster(1):
        history = spend(
            fresh(initial_points=[-1, 1, 2]), evaluate, 3, n_jobs=3, timeout=0.3
        ).history
    assert dict(zip(history["alpha"], history["message"], strict=True)) == {
        -1: "The evaluation timed out after 0.3 s.",
        1: "",
        2: "",
    }


@pytest.mark.parametrize(
    "where", [lambda: cluster(2), lambda: joblib.parallel_config(backend="threading")]
)
def test_an_interrupt_ends_the_programs(tmp_path, where):
    def interrupt(_):
        wait_for((tmp_path / "pid").exists)
        raise KeyboardInterrupt

    program = "case $1 in 0.0) echo 0;; *) echo $$ > p; mv p pid; exec sleep 600;; esac"
    backend = CommandBackend(["sh", "-c", program, "sh"], cwd=tmp_path)
    with where():
        with pytest.raises(KeyboardInterrupt):
            run(fresh(initial_points=[0, 1]), backend, 2, n_jobs=2, callback=interrupt)
        wait_for(lambda: not is_running(int((tmp_path / "pid").read_text())), 10)


def test_a_program_need_not_exist_on_the_driver(tmp_path):
    with cluster(1):
        backend = CommandBackend([tmp_path / "fit"])
        (tmp_path / "fit").write_text("#!/bin/sh\necho -2")
        (tmp_path / "fit").chmod(0o700)
        assert spend(fresh(), backend, 1).history["logpost"].tolist() == [-2]
    assert CommandBackend(["no-such-fitter"], check=False).command == ("no-such-fitter",)


def test_a_dask_cluster_that_loses_a_worker():
    def deadly(alpha):
        if alpha[0] == 1:
            os._exit(9)
        return -0.5 * alpha[0] ** 2, {"pid": os.getpid()}

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        cluster(2, processes=True),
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
