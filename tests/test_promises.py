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

from boss_backends.lgm import PCPrior, Poisson
from everything import answers, everything
from helpers import ROOT, python, quietly
from saved_regressions import numbers

with (ROOT / "tests/fixtures/everything_v1.pickle").open("rb") as file:
    FORMAT_1 = pickle.load(file)

with lzma.open(ROOT / "tests/fixtures/regressions_v2.pickle.xz") as file:
    REGRESSIONS_2 = pickle.load(file)

CLASSES = [
    thing
    for module in map(importlib.import_module, runpy.run_path(str(ROOT / "docs/api.py"))["MODULES"])
    for name in module.__all__
    if inspect.isclass(thing := getattr(module, name))
]


@pytest.mark.parametrize("name", FORMAT_1)
def test_a_pickle_of_format_1_opens_and_answers(name):
    saved, expected = FORMAT_1[name]
    opened = pickle.loads(saved)
    for thing in (opened, pickle.loads(pickle.dumps(opened))):
        np.testing.assert_allclose(quietly(answers, name, thing), expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("formula", REGRESSIONS_2)
def test_a_regression_of_format_2_keeps_its_numbers(formula):
    saved, expected, terms, warned = REGRESSIONS_2[formula]
    opened = pickle.loads(saved)
    for result in (opened, pickle.loads(pickle.dumps(opened))):
        assert (result.terms, len(result.warnings)) == (terms, len(warned))
        found = quietly(numbers, result)
        for name, values in expected.items():
            np.testing.assert_allclose(found[name], values, rtol=1e-4, atol=1e-5, err_msg=name)
    assert "earlier release" in opened.summary()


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
