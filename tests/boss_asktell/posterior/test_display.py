import io
import sys

import numpy as np
import pytest

from boss_asktell._base.tables import to_precision
from helpers import bell, explored, python, quietly


@pytest.fixture(scope="module")
def year():
    return explored({"year $x^$": (2019, 2022)}, lambda a: bell((a - 2020.18) / 0.012), 15)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    sys.modules.get("matplotlib.pyplot") and sys.modules["matplotlib.pyplot"].close("all")


@pytest.mark.parametrize(
    ("value", "sd", "text"),
    [
        (2020.1834, 0.012, "2020.183"),
        (-1e-9, 1, "0.0"),
        (123456, 2345, "123500"),
        (3.14159e-6, 2e-8, "3.142e-06"),
    ],
)
def test_digits_follow_the_sd(value, sd, text):
    assert to_precision(value, sd) == text


def test_tables_are_aligned_and_names_stay_text(year):
    summary = quietly(year.surrogate).summary()
    header, row = summary.splitlines()[1:3]
    assert len(header) == len(row)
    assert row.split()[2:5] == ["2020.180", "2020.180", "0.012"]
    assert repr(summary) == str(summary)
    assert "15 told, 0 failed, 0 pending" in repr(year)
    assert "widest unexplored gap" in year.summary()
    assert "&lt;b&gt;" in explored({"<b>": (0, 1)}, bell, 1).summary()._repr_html_()


def test_a_needle_fills_its_panel(year):
    figure = quietly(year.surrogate).plot()
    figure.savefig(io.BytesIO())
    density, log = figure.axes
    assert np.ptp(density.get_xlim()) < 0.15
    assert log.get_xlim() == (2019, 2022)
    assert density.get_xlabel() == r"year \$x^\$"
    assert len(year.plot_convergence().get_legend().get_texts()) == 4


def test_the_corner_plot_and_the_exports():
    sampler = explored(
        {"a": (-5, 5), "b": (-5, 5), "c": (-5, 5)}, lambda a: bell(a - [0, 1, -1]), 16
    )
    posterior = quietly(sampler.surrogate)
    figure = posterior.plot()
    assert [ax.get_xlabel() for ax in figure.axes] == ["", "", "", "a", "b", "c"]
    np.testing.assert_array_equal(figure.axes[1].lines[0].get_ydata(), sampler.history["b"])
    np.testing.assert_allclose(
        posterior.to_pandas(2000, seed=0).mean()[["a", "b", "c"]], [0, 1, -1], atol=0.1
    )
    arviz = pytest.importorskip("arviz")
    assert float(
        arviz.summary(posterior.to_arviz(2000, seed=0), kind="stats").loc["b", "mean"]
    ) == pytest.approx(1, abs=0.1)


def test_a_missing_extra_names_its_pip_command(year, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        with pytest.raises(ImportError, match=r'pip install "boss-asktell\[plot\]"'):
            quietly(year.surrogate).plot()


def test_importing_loads_no_optional_dependency():
    code = "import sys, boss_asktell.testing; print(*sys.modules)\n"
    code += "import boss_backends; print(*sys.modules)"
    core, both = (set(line.split()) for line in python("-c", code).splitlines())
    assert "boss_backends" not in core
    assert not both & {
        "matplotlib",
        "pandas",
        "dask",
        "distributed",
        "arviz",
        "hypothesis",
        "statsmodels",
    }


def test_a_slash_in_a_name_does_not_reach_arviz():
    sampler = explored({"km/s": (-5, 5)}, bell, 8)
    assert list(quietly(sampler.surrogate).to_arviz(10).posterior) == ["km÷s"]
