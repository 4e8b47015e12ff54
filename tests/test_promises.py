"""What was saved by a release opens in this one, and what is saved now names no private path."""

import importlib
import inspect
import io
import lzma
import pickle
import runpy
import typing

import cloudpickle
import numpy as np
import pytest

from boss_backends import Regression
from boss_backends.lgm import PCPrior, Poisson
from everything import answers, everything
from helpers import ROOT, python, quietly, slow
from saved_regressions import frame, numbers


def pinned(name):
    path = ROOT / "tests/fixtures" / name
    with lzma.open(path) if name.endswith("xz") else path.open("rb") as file:
        return pickle.load(file)


THINGS = {1: pinned("everything_v1.pickle"), 3: pinned("everything_v3.pickle.xz")}
REGRESSIONS = {version: pinned(f"regressions_v{version}.pickle.xz") for version in (2, 3)}
MAY_MOVE = 0.2  # SDs, for a figure that is computed from what was saved

CLASSES = [
    thing
    for module in map(importlib.import_module, runpy.run_path(str(ROOT / "docs/api.py"))["MODULES"])
    for name in module.__all__
    if inspect.isclass(thing := getattr(module, name))
]


@pytest.mark.parametrize(("version", "name"), [(v, name) for v in THINGS for name in THINGS[v]])
def test_an_older_pickle_opens_and_answers(version, name):
    saved, expected = THINGS[version][name]
    opened, kind = pickle.loads(saved), name.split("_")[0]
    slack = 1e-3 + 1e-4 * np.abs(expected)
    if kind in ("fit", "averaged"):  # the predictor's means and SDs, then a count of rows
        slack[:-1] = MAY_MOVE * np.tile(np.split(np.array(expected[:-1]), 2)[1], 2)
    elif name in ("estimate_categories", "marginal_sampled", "posterior_guided"):
        slack += 0.05 * np.abs(expected).max() if kind == "estimate" else 0.02
    for thing in (opened, pickle.loads(pickle.dumps(opened))):
        assert (np.abs(np.subtract(quietly(answers, name, thing), expected)) <= slack).all()


@pytest.mark.parametrize(
    ("version", "formula"),
    [
        slow(v, f) if "ar1" in f or "matern" in f else (v, f)
        for v in REGRESSIONS
        for f in REGRESSIONS[v]
    ],
)
def test_an_older_regression_keeps_its_meaning(version, formula):
    saved, expected, terms, _ = REGRESSIONS[version][formula]
    opened = pickle.loads(pickle.dumps(pickle.loads(saved)))  # so that it is saved anew too
    found = quietly(numbers, opened)
    # Where variances compete, those releases stated their own accuracy as 0.4 SDs; ours adds 0.1.
    may_move = 0.5 if "ar1" in formula or "seasonal" in formula else MAY_MOVE
    assert opened.terms == terms
    assert found["model"] == pytest.approx(expected["model"], rel=1e-4, abs=1e-5)
    assert found["evidence"] == pytest.approx(expected["evidence"], abs=0.02)
    assert found["table"].shape == expected["table"].shape
    for name in {"fitted", "effect", "new"} & set(expected):
        gaps = np.abs(np.subtract(found[name], expected[name]))
        assert (gaps <= may_move * expected[name][1] + 1e-9).all(), name
    gaps = np.abs(found["table"] - expected["table"]) / (expected["table"][:, 1:2] + 1e-9)
    assert gaps[:, 0].max() <= MAY_MOVE
    assert gaps.max() <= may_move
    if may_move > MAY_MOVE:
        closer = quietly(quietly(opened.refined, 4).table).to_numpy()
        assert (np.abs(found["table"] - closer) <= MAY_MOVE * closer[:, 1:2]).all()
    assert ("earlier release" in opened.summary()) == (version == 2)


def test_a_saved_model_is_not_read_or_resolved_again(monkeypatch):
    model = Regression("y ~ g * x + hinge(t, a) + (x | id)", frame(), alpha={"a": (5, 40)})
    saved, before = pickle.dumps(model), (model([20]), model.priors)
    for module, name in (
        ("_language.expression", "_parse"),
        ("_columns.coding", "_levels"),
        ("_terms.fixed.FixedEffects", "_learn_scales"),
    ):
        monkeypatch.setattr(f"boss_backends._regression.{module}.{name}", pytest.fail)
    monkeypatch.setattr("boss_backends._regression._priors.default_sd", lambda _: PCPrior(9, 0.1))
    opened = pickle.loads(saved)
    assert (opened([20]), opened.priors) == before
    assert not modules_named(saved)


def test_format_1_opens_in_a_process_that_has_imported_nothing():
    code = "import pickle, sys; print(pickle.loads(pickle.load(open(sys.argv[1], 'rb'))[{!r}][0]))"
    path = ROOT / "tests/fixtures/everything_v1.pickle"
    assert "g[d]" in python("-c", code.format("estimate_levels"), path)


def modules_named(saved):
    named = set()

    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    Watcher(io.BytesIO(saved)).load()
    return {module for module in named if module.startswith("boss_")}


def test_new_pickles_name_only_paths_that_are_kept():
    things = quietly(everything)
    assert modules_named(things.pop("closure")) == {
        "boss_backends.lgm.likelihood",
        "boss_asktell._running.loop",  # the functions run and average_draws
        "boss_backends._averaging",
    }
    for name, thing in things.items():
        before = quietly(answers, name, thing)
        for saved in (pickle.dumps(thing), cloudpickle.dumps(thing)):
            assert modules_named(saved) <= {"boss_asktell.paper"}, name
        np.testing.assert_allclose(quietly(answers, name, pickle.loads(saved)), before, atol=1e-9)


def test_a_users_subclass_keeps_its_own_attributes():
    class Labelled(Poisson):
        def __init__(self, y):
            super().__init__(y)
            object.__setattr__(self, "label", "mine")

    again = pickle.loads(cloudpickle.dumps(Labelled([1, 2])))
    assert (type(again).__name__, again.label, again.y.tolist()) == ("Labelled", "mine", [1, 2])


def test_a_newer_format_is_refused():
    with pytest.raises(pickle.UnpicklingError, match=r"newer.*Upgrade"):
        PCPrior(1, 0.5).__setstate__((99, {}))


@pytest.mark.parametrize("cls", CLASSES, ids=lambda cls: cls.__name__)
def test_a_public_class_shows_its_source_and_its_types(cls):
    assert f"class {cls.__name__}" in inspect.getsource(cls)
    for thing in (cls, *(f for _, f in inspect.getmembers(cls, inspect.isfunction))):
        assert not any(isinstance(hint, str) for hint in typing.get_type_hints(thing).values())
