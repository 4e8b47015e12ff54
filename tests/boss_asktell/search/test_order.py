"""Ordered parameters, against the order statistics of normals and sums over lattices."""

import itertools

import numpy as np
import pytest

from boss_asktell import BossSampler, run
from boss_asktell._cli.main import main
from helpers import bell, quietly, slow


@pytest.mark.parametrize(("d", "has_guide"), [(2, False), (2, True), slow(3, False), (3, True)])
def test_normals_in_order_are_their_order_statistics(d, has_guide):
    guide = (lambda x: -0.4 * (x**2).sum(axis=1)) if has_guide else None
    sampler = run(BossSampler([(-6, 6)] * d, seed=0, ordered=range(d), guide=guide), bell, 200)
    posterior, top = sampler.surrogate(), d / 2 / np.sqrt(np.pi)
    assert posterior.mean == pytest.approx(np.linspace(-top, top, d), abs=0.03)
    assert posterior.log_evidence == pytest.approx(
        d / 2 * np.log(2 * np.pi) - np.log([2, 6][d - 2]), abs=0.04
    )
    for points in (
        sampler._state.points,
        posterior.sample(500, 0),
        sampler.quadrature_points().points,
        [posterior.mode],
    ):
        assert (np.diff(points) >= 0).all()
    assert posterior.logpdf(-np.arange(d)) == -np.inf


def test_a_lattice_in_order_is_exhausted_without_a_point_out_of_it():
    sampler = BossSampler(
        {"a": (0, 4), "b": (1, 3)}, seed=0, integer=["a", "b"], ordered=["a", "b"]
    )
    quietly(run, sampler, bell, stop_when_converged=False)
    allowed = {(a, b) for a, b in itertools.product(range(5), range(1, 4)) if a <= b}
    assert set(map(tuple, sampler._state.points)) == allowed
    assert quietly(sampler.surrogate).log_evidence == pytest.approx(
        np.log(sum(np.exp(bell(p)) for p in allowed))
    )


def test_several_lists_with_unlike_bounds_and_kinds():
    bounds = {"a": (0.1, 50), "b": (0, 5), "c": (-np.inf, np.inf), "d": (-3, 3)}
    sampler = BossSampler(
        bounds,
        seed=0,
        ordered=[["a", "b"], ["d", "c"]],
        integer="b",
        log_scale="a",
        plausible={"c": (-5, 0)},
    )
    for _ in range(10):
        a, b, c, d = (points := sampler.ask(3)).T
        assert ((a <= b) & (d <= c) & (b % 1 == 0)).all()
        sampler.tell(points, list(map(bell, points)))
    with pytest.raises(ValueError, match=r"out of order.*a <= b"):
        sampler.tell([3, 2, 0, 0], 0)


@pytest.mark.parametrize(
    ("ordered", "message"),
    [
        (["b", "a"], "no room"),
        (["a"], "two or more"),
        ([["a", "b"], ["b", "c"]], "none twice"),
        (["a", "z"], "ordered takes a name"),
        ({"a", "b"}, "list of names"),
    ],
)
def test_a_bad_order_is_named(ordered, message):
    with pytest.raises(ValueError, match=message):
        BossSampler({"a": (0, 1), "b": (2, 3), "c": (0, 9)}, ordered=ordered)


def test_the_command_and_the_checkpoint_keep_it(tmp_path, capsys):
    file = str(tmp_path / "run.json")
    assert main(["init", file, "--bound", "a=0:1", "--bound", "b=0:1", "--ordered", "b,a"]) == 0
    assert main(["ask", file, "-n", "12"]) == 0
    assert (np.diff(np.loadtxt(capsys.readouterr().out.splitlines())) <= 0).all()
    assert "b <= a" in repr(BossSampler.load(file))
