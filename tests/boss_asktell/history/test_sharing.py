"""Several samplers, and several processes, on one file."""

import errno
import os
import stat
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from boss_asktell import BossSampler, BossWarning, run
from helpers import bell, fresh, python, quietly

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork, flock and modes")


@pytest.fixture
def path(tmp_path):
    fresh(n_initial=2000).save(tmp_path / "run.json")
    return tmp_path / "run.json"


@given(st.lists(st.tuples(st.integers(0, 3), st.sampled_from(["tell", "fail", "give_up", "save"]))))
def test_overlapping_saves_lose_nothing(tmp_path_factory, steps):
    path, first = tmp_path_factory.mktemp("shared") / "run.json", fresh(n_initial=99)
    waiting, told = list(first.ask(99)[:, 0]), {}
    first.save(path)
    samplers = [first, *(BossSampler.load(path) for _ in range(3))]
    for who, action in [*steps, *((who, "save") for who in range(4))]:
        if action == "save":
            samplers[who].save(path)
        elif action == "give_up":
            samplers[who].give_up(waiting.pop())
        else:
            point = waiting.pop()
            told[point] = bell(point) if action == "tell" else np.nan
            samplers[who].tell(point, told[point])
    for merged in (BossSampler.load(path), samplers[3]):
        history = merged.history
        np.testing.assert_equal(dict(zip(history["alpha"], history["logpost"], strict=True)), told)
        assert (merged.pending[:, 0].tolist(), history["attempts"].sum()) == (waiting, len(told))


def test_a_merge_settles_conflicts_as_tell_does_and_keeps_a_wider_box(path):
    a, b = BossSampler.load(path), BossSampler.load(path)
    point = a.ask()
    assert b.ask() == point
    a.tell([*point, 1, 2, 3], [0, -1, -2, np.nan])
    a.tell(4, -4, noise_sd=1)
    a.widen([(-9, 5)])
    a.save(path)
    b.tell([1, 2, 3], [-1, -7, -3])
    b.tell(4, -5, noise_sd=1)
    b.widen([(-5, 8)])
    with pytest.warns(BossWarning, match="-7.0 replaces -2.0"):
        b.save(path)
    a.save(path)
    assert a.history["logpost"].tolist() == [0, -1, -7, -3, -4, -5]
    assert (a.bounds, len(a.pending)) == ({"alpha": (-9, 8)}, 0)


@pytest.mark.parametrize("deleted", [False, True])
def test_a_changed_model_never_inherits_old_values(path, deleted):
    old, new = BossSampler.load(path), fresh(n_initial=2000)
    if deleted:
        old.tell([0, 1], [-1, -2])
        old.save(path)
        path.unlink()
    new.tell([0, 1], [5, 6])
    new.save(path)
    assert BossSampler.load(path).history["logpost"].tolist() == [5, 6]
    old.tell(2, -3)
    with pytest.warns(BossWarning, match="not merged"):
        old.save(path)
    assert BossSampler.load(path).history["logpost"].max() < 0
    (aside,) = path.parent.glob("*.replaced")
    assert BossSampler.load(aside).history["logpost"].tolist() == [5, 6]


def test_others_may_ask_and_tell_during_a_run(path):
    theirs = []

    def meddling(alpha):
        with BossSampler.transaction(path) as other:
            theirs.append(other.ask()[0])
        other.tell(len(theirs), 9.0)
        other.save(path)
        return bell(alpha)

    sampler = quietly(run, BossSampler.load(path), meddling, 6, checkpoint=path)
    for seen in (sampler, BossSampler.load(path)):
        assert (seen.pending[:, 0].tolist(), seen.n_evaluations) == (theirs, 6)
        assert sum(seen.history["logpost"] == 9) == 3


def test_a_transaction_that_raises_saves_nothing(path):
    with pytest.raises(ValueError, match="outside"), BossSampler.transaction(path) as sampler:
        sampler.tell([*sampler.ask(), 99], [0, 0])
    assert not len(BossSampler.load(path).pending)
    assert os.listdir(path.parent) == ["run.json"]


@posix
@pytest.mark.parametrize("code", [None, 524, errno.ENOLCK])
def test_concurrent_asks_are_distinct_even_with_no_locks(path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "Unknown error")

    def ask():
        for _ in range(5):
            with BossSampler.transaction(path) as sampler:
                asked.append(sampler.ask()[0])

    if code:
        monkeypatch.setattr("fcntl.flock", refuse)
    asked, threads = [], [threading.Thread(target=ask) for _ in range(4)]
    for action in ("start", "join"):
        for thread in threads:
            getattr(thread, action)()
    assert len(set(asked)) == len(BossSampler.load(path).pending) == 20
    if code:
        with pytest.warns(BossWarning, match="has no locks"):
            run(fresh(), bell, 1, checkpoint=path, stop_when_converged=False)
    assert os.listdir(path.parent) == ["run.json"]


@posix
def test_a_save_waits_for_a_reader_and_never_opens_up_a_private_file(path, monkeypatch):
    modes, refusals, replace, chown = [], [PermissionError(13, "in use")] * 2, os.replace, os.chown

    def replacing(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    path.chmod(0o600)
    monkeypatch.setattr(os, "replace", replacing)
    monkeypatch.setattr(
        os, "chown", lambda p, *ids: (modes.append(os.stat(p).st_mode), chown(p, *ids))
    )
    fresh(tolerance=0.1).save(path)
    assert BossSampler.load(path).diagnostics.tolerance == 0.1
    assert [stat.S_IMODE(mode) for mode in (*modes, path.stat().st_mode)] == [0o600] * 2


CROWD = """
import os, random, select, signal, sys, time
from boss_asktell import BossSampler
path, (reports, report), children, heard, kills = sys.argv[1], os.pipe(), [], b"", 0
random.seed(0)

def job():
    random.seed(os.getpid())
    sampler = BossSampler.load(path)
    while True:
        points = [random.uniform(-5, 5) for _ in range(random.randint(1, 7))]
        if random.random() < 0.5:
            with BossSampler.transaction(path) as sampler:
                points[0] = float(sampler.ask()[0])
                sampler.tell(points, points)
        else:
            sampler.tell(points, points)
            sampler.save(path)
        os.write(report, " ".join(map(repr, points)).encode() + b" ")

try:
    while len(heard.split()) < 1000:
        while len(children) < 16:
            children.append(os.fork())
            if not children[-1]:
                try:
                    job()
                finally:
                    os._exit(1)
        time.sleep(random.uniform(0, 0.2))
        os.kill(victim := children.pop(random.randrange(16)), signal.SIGKILL)
        assert os.waitpid(victim, 0)[1] == signal.SIGKILL
        kills += 1
        heard += os.read(reports, 1 << 20) if select.select([reports], [], [], 0)[0] else b""
finally:
    for child in children:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
sampler = BossSampler.load(path)
sampler.save(path)
kept = sampler.history["logpost"]
# Two random points may agree to single precision, and then count as one result told twice.
assert all(abs(kept - value).min() < 1e-6 for value in map(float, heard.split()))
print(kills)
"""


@posix
@pytest.mark.slow
def test_sixteen_processes_killed_at_random_lose_none_of_1000_results(path):
    assert int(python("-c", CROWD, path)) > 5
    assert os.listdir(path.parent) == ["run.json"]


ORPHAN = """
import os, signal, sys, time
from boss_asktell import BossSampler, run
alive, held = os.pipe()

def forking(alpha):
    if not os.fork():
        os.close(held)
        os.read(alive, 1)
        os._exit(0)
    os.kill(os.getpid(), signal.SIGKILL)

if not (child := os.fork()):
    run(BossSampler([(-5, 5)]), forking, checkpoint=sys.argv[1])
os.waitpid(child, 0)
time.sleep(0.2)
print(run(BossSampler([(-5, 5)]), lambda a: a[0], 2, checkpoint=sys.argv[1]).n_evaluations)
"""


@posix
def test_a_fitters_forked_child_does_not_block_a_resume(path):
    assert python("-c", ORPHAN, path).strip() == "2"
