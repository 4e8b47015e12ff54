import errno
import json
import os
import pickle

import cloudpickle
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from boss_asktell import BossSampler, CheckpointError
from boss_asktell.paper import PaperStrategy
from helpers import ROOT, bell, explored, python, quietly, step

FIXTURES = ROOT / "tests" / "fixtures"
RESUME = """
import pickle, sys, json, numpy as np
from boss_asktell import BossSampler
for path in sys.argv[1:]:
    sampler = BossSampler.load(path) if path.endswith("json") else pickle.load(open(path, "rb"))
    asks = [sampler.ask()]
    for alpha in sampler.pending:
        sampler.tell(alpha, -float(np.abs(alpha).sum()))
    print(json.dumps(np.vstack([*asks, sampler.ask(2)]).tolist()))
"""


def test_another_process_resumes_with_the_same_asks(tmp_path):
    paths, expected = [], []
    for strategy in ("default", "paper"):
        sampler = explored(
            [(-3, 4)] * 2, lambda a: -np.abs(a).sum(), 11, seed=None, strategy=strategy
        )
        sampler.ask(2)
        paths += [tmp_path / f"{strategy}.{ending}" for ending in ("json", "pickle", "cloudpickle")]
        sampler.save(paths[-3])
        paths[-2].write_bytes(pickle.dumps(sampler))
        paths[-1].write_bytes(cloudpickle.dumps(sampler))
        first = sampler.ask()
        for alpha in sampler.pending:
            sampler.tell(alpha, -float(np.abs(alpha).sum()))
        expected += [np.vstack([first, sampler.ask(2)]).tolist()] * 3
    assert [json.loads(line) for line in python("-c", RESUME, *paths).splitlines()] == expected


def test_the_file_is_strict_json_and_the_pickle_holds_the_same(tmp_path):
    sampler = BossSampler([(0, 1)], seed=0)
    sampler.tell([0.1, 0.2, 0.3], [np.nan, -np.inf, 1], extras=[{}, {"v": [np.inf, "inf"]}, {}])
    sampler.save(tmp_path / "run.json")
    assert (
        json.loads((tmp_path / "run.json").read_text(), parse_constant=pytest.fail)
        == sampler.__getstate__()
    )
    assert BossSampler.load(tmp_path / "run.json").history["v"][1] == [np.inf, "inf"]


def test_format_1_still_opens():
    with (FIXTURES / "sampler_v1.pickle").open("rb") as file:
        samplers = [BossSampler.load(FIXTURES / "sampler_v1.json"), pickle.load(file)]
    for sampler in samplers:
        assert sampler.bounds == {"mu": (-5, 6), "rate": (0.01, 100)}
        assert (sampler.n_evaluations, len(sampler.failed), len(sampler.pending)) == (21, 1, 2)
        assert sampler.history["iterations"][:2] == [0, 1]
        assert sampler.history["message"][-1] == "out of memory"
        assert quietly(sampler.surrogate).mean[0] == pytest.approx(0, abs=0.05)
        assert sampler.ask().shape == (2,)


def test_format_3_still_opens():
    sampler = BossSampler.load(FIXTURES / "sampler_v3.json")
    history = sampler.history
    assert (sampler.n_evaluations, len(sampler.pending)) == (20, 1)
    np.testing.assert_allclose(history["sum"], history["a"] + history["b"])
    assert quietly(sampler.surrogate).log_evidence == pytest.approx(np.log(np.pi), abs=0.02)


def test_pickled_results_of_format_1_still_open():
    with (FIXTURES / "results_v1.pickle").open("rb") as file:
        saved = pickle.load(file)
    assert saved["posterior"].log_evidence == pytest.approx(saved["log_evidence"], abs=0.02)
    assert saved["rule"].weights.sum() == pytest.approx(1)
    assert saved["marginal"].sd == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(saved["fit"].predictor().sd, saved["predictor_sd"], rtol=0.02)


def test_a_function_of_the_users_is_asked_for_again(tmp_path):
    strategy = PaperStrategy(acquisition=lambda c: c.sd)
    sampler = explored([(-3, 4)], bell, 6, strategy=strategy)
    sampler.save(tmp_path / "run.json")
    with pytest.raises(CheckpointError, match="your own acquisition"):
        BossSampler.load(tmp_path / "run.json")
    copies = [
        BossSampler.load(tmp_path / "run.json", strategy=strategy),
        pickle.loads(cloudpickle.dumps(sampler)),
    ]
    assert [copy.ask() for copy in copies] == [sampler.ask()] * 2


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda good: good[: len(good) // 2], "truncated"),
        (lambda good: b"", "truncated"),
        (lambda good: b'{"a": 1}', "not a boss-asktell checkpoint"),
        (lambda good: b"x,y\n1,2", "not a boss-asktell checkpoint"),
        (lambda good: pickle.dumps(1), "looks like a pickle"),
        (lambda good: good.replace(b'"version": 1', b'"version": 99'), "newer"),
        (lambda good: good.replace(b'"tolerance": 0.05', b'"tolerance": NaN'), "tolerance must be"),
        (lambda good: b"[" * 100_000, "too deeply nested"),
        (lambda good: good + b" " * 2**26, "too large"),
    ],
)
def test_a_bad_file_says_what_is_wrong(tmp_path, damage, message):
    (tmp_path / "run.json").write_bytes(damage((FIXTURES / "sampler_v1.json").read_bytes()))
    with pytest.raises(CheckpointError, match=message):
        BossSampler.load(tmp_path / "run.json")


def fields(node, path=()):
    for key, child in node.items() if isinstance(node, dict) else enumerate(node[:2]):
        yield (*path, key)
        if isinstance(child, dict | list) and key != "extras":
            yield from fields(child, (*path, key))


def kind(value):
    return float if type(value) is int else type(value)


@settings(max_examples=300)
@given(st.data())
def test_any_missing_or_mistyped_field_is_named(tmp_path_factory, data):
    document = json.loads((FIXTURES / "sampler_v1.json").read_text())
    if data.draw(st.booleans()):
        document["strategy"] = BossSampler([(0, 1)], strategy="paper").__getstate__()["strategy"]
    *parents, last = path = data.draw(st.sampled_from(list(fields(document))))
    holder = document
    for key in parents:
        holder = holder[key]
    if isinstance(last, str) and parents != ["warm_start"] and data.draw(st.booleans()):
        del holder[last]
    else:
        others = [
            v for v in (None, True, 1.5, "text", [[]], {"a": 1}) if kind(v) != kind(holder[last])
        ]
        holder[last] = data.draw(st.sampled_from(others))
    file = tmp_path_factory.getbasetemp() / "damaged.json"
    file.write_text(json.dumps(document))
    with pytest.raises(CheckpointError, match=path[0]):
        BossSampler.load(file)


def test_a_full_disk_leaves_the_earlier_checkpoint(tmp_path, monkeypatch):
    sampler, path = explored([(0, 1)], bell, 2), tmp_path / "run.json"
    sampler.save(path)
    step(sampler, bell, 1)

    def full(descriptor):
        os.ftruncate(descriptor, 100)
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*earlier checkpoint there is intact"):
        sampler.save(path)
    assert BossSampler.load(path).n_evaluations == 2
    assert os.listdir(tmp_path) == ["run.json"]
