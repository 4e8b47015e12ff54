"""Ordered parameters that must be a gap apart."""

import numpy as np
import pytest

from boss_asktell import BossSampler
from boss_asktell._cli.main import main
from boss_asktell.testing import check_backend
from helpers import quietly

BOX, APART = {"a": (0, 10), "b": (0, 10)}, {"ordered": ["a", "b"], "gap": 2.1}


def logpost(alpha):
    assert alpha[1] - alpha[0] > 2.1 - 1e-9
    return -((alpha[0] - 4) ** 2 + (alpha[1] - 6) ** 2) / 2


@pytest.mark.parametrize("seed", range(2))
def test_no_ask_or_draw_is_closer_and_the_posterior_is_cut_there(seed, tmp_path):
    sampler = BossSampler(BOX, **APART, seed=seed, thoroughness=0)
    while not sampler.converged:
        sampler.tell(alpha := sampler.ask(), logpost(alpha))
    sampler.save(tmp_path / "run.json")
    draws = quietly(BossSampler.load(tmp_path / "run.json").surrogate).sample(8000, 0)
    exact = np.diff(np.random.default_rng(0).normal([4, 6], 1, (100_000, 2)))
    assert np.diff(draws).min() > 2.1 - 1e-9
    assert np.diff(draws).mean() == pytest.approx(exact[exact > 2.1].mean(), abs=0.06)


def test_the_command_and_the_check_of_a_backend_take_it(tmp_path):
    path, bounds = tmp_path / "run.json", ["--bound", "a=0:10", "--bound", "b=0:10"]
    assert main(["init", str(path), *bounds, "--ordered", "a,b", "--gap", "2.1"]) == 0
    with pytest.raises(ValueError, match=r"out of order .* by 2\.1 or more"):
        BossSampler.load(path).tell([4, 6], 0.0)
    check_backend(lambda alpha: np.log(alpha[1] - alpha[0] - 2), BOX, **APART)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"gap": 1}, "ordered="),
        (APART | {"gap": 10}, "smaller gap"),
        (APART | {"gap": [1, 2]}, "each list"),
    ],
)
def test_bad_gaps_name_the_cure(options, words):
    with pytest.raises(ValueError, match=words):
        BossSampler(BOX, **options)
