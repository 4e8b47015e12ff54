import numpy as np
import pandas as pd
import pytest

from boss_backends.lgm import (
    AR1,
    IID,
    IWP,
    LGM,
    Binomial,
    Cox,
    Custom,
    Fixed,
    Gaussian,
    Intercept,
    Matern,
    Mesh,
    PCPrior,
    PointProcess,
    Poisson,
)  # fmt: skip

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Gaussian([1, np.nan]), "y has NaN in row 1.*allow_missing"),
        (lambda: Gaussian([1, np.inf], allow_missing=True), "y has inf"),
        (lambda: Gaussian([1, 2], sd=-1), "sd"),
        (lambda: Poisson([1, -2]), "y has -2.*negative"),
        (lambda: Poisson([1.5]), "whole numbers"),
        (lambda: Poisson([1, 2], [1, 2, 3]), "exposure has length 3"),
        (lambda: Poisson([1, 2], [1, 0]), "exposure has 0"),
        (lambda: Binomial([3], [2]), "exceed trials"),
        (lambda: Cox([1, 2], [1, 2]), "event has 2"),
        (lambda: Fixed([[1, np.nan]]), "design has NaN"),
        (lambda: Fixed(pd.DataFrame({"sex": ["f", "m"]})), "design must be real numbers"),
        (lambda: IWP(pd.Series(pd.date_range("2020", periods=3))), "dates to numbers"),
        (lambda: IID(["a", None]), "groups is missing"),
        (lambda: IID(pd.array([1, None])), "groups is missing"),
        (lambda: IID([1], sd=PCPrior(1, 0.5, horizon=2)), "horizon"),
        (lambda: PCPrior(1, 50), "probability"),
        (lambda: AR1([0.5, 1]), "whole numbers"),
        (lambda: Custom(np.eye(2), [[2, 1], [0, 2]]), "symmetric"),
        (lambda: PointProcess([(2, 2)], SQUARE, spacing=0.5), "outside the window"),
        (lambda: Mesh([(0, 0), (1, 1), (2, 2)]), "span an area"),
        (
            lambda: LGM(Poisson([1]), {"u": Matern([(3, 3)], Mesh(SQUARE), range=1.0)}).fit(),
            "outside the mesh",
        ),
        (
            lambda: LGM(Poisson([1, 2]), {"x": Fixed([1, 2, 3])}),
            r"terms\['x'\] has length 3.* 2 rows",
        ),
        (lambda: LGM(Poisson([1, 2]), {"b": Intercept()}, offset=[1, np.nan]), "offset has NaN"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "x": rng.uniform(0, 5, 90),
            "site": pd.Categorical(list("cab") * 30),
            "size": rng.integers(1, 4, 90),
        }
    )
    return frame.assign(y=rng.poisson(frame["size"] * np.exp(2 + np.sin(frame.x))))


@pytest.fixture(scope="module")
def fit(data):
    terms = {
        "b": Intercept(),
        "f": IWP(data.x, knots=10),
        "site": IID(data.site, levels=list("abcd")),
    }
    return LGM(Poisson(data.y, data["size"]), terms).fit(3)


def test_new_rows_equal_the_datas_rows(data, fit):
    new = fit.response({"f": data.x[:5], "site": data.site[:5]}, exposure=data["size"][:5])
    np.testing.assert_allclose(new.quantile([0.1, 0.9]), fit.response().quantile([0.1, 0.9])[:, :5])
    assert fit.response().mean.sum() == pytest.approx(data.y.sum(), rel=0.01)


def test_summaries_agree_with_draws_and_draws_are_joint(fit):
    draws = fit.response().sample(4000, seed=0)
    np.testing.assert_allclose(draws.mean(axis=0), fit.response().mean, rtol=0.01)
    np.testing.assert_allclose(draws.std(axis=0), fit.response().sd, rtol=0.06)
    parts = sum(fit.effect(name).sample(20, seed=3) for name in ("b", "f", "site"))
    np.testing.assert_allclose(parts, fit.predictor().sample(20, seed=3))


def test_a_level_without_data_has_its_prior(fit):
    assert fit.effect("site", at=["d"]).mean == pytest.approx(0)
    assert "site[d]" in fit.coefficients("site").summary()


def test_the_summary_lists_fixed_effects_and_hyperparameters(fit):
    assert [line.split()[0] for line in fit.summary().splitlines()[2:5]] == ["b", "f.sd", "site.sd"]
    assert "Poisson fit to 90 rows" in repr(fit)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.effect("g"), "no term 'g'"),
        (lambda fit: fit.effect("f", at=[9]), "'f'.*wider domain"),
        (lambda fit: fit.effect("site", at=["z"]), "unknown level 'z'"),
        (lambda fit: fit.predictor({"f": [1]}), r"no values for the terms \['site'\]"),
        (lambda fit: fit.predictor({"f": [1, 2], "site": ["a"]}), "equally many rows"),
        (lambda fit: fit.coefficients("f"), "belong to its basis"),
        (lambda fit: fit.hyperparameter("sd"), "no hyperparameter"),
    ],
)
def test_bad_questions_are_named(fit, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(fit)


def test_plots_show_the_estimate(data, fit):
    from matplotlib.figure import Figure

    left, middle, right = Figure().subplots(1, 3)
    estimate, places = fit.effect("b", "f"), np.column_stack([data.x, data.index])
    assert estimate.plot(data.x, data=(data.x, data.y), ax=left) is left
    np.testing.assert_allclose(
        left.lines[1].get_ydata(), estimate.quantile(0.5)[np.argsort(data.x)]
    )
    assert (
        estimate.plot_field(places, ax=middle).collections[0].zmax == estimate.quantile(0.5).max()
    )
    shown = estimate.plot_exceedance(places, 2.0, ax=right).collections[0]
    assert shown.zmax == pytest.approx(estimate.exceedance(2.0).max())


def test_a_dataframes_columns_keep_their_names(data):
    fit = LGM(Poisson(data.y), {"b": Fixed(data[["x", "size"]])}).fit()
    assert "b[size]" in repr(fit.coefficients("b"))
    np.testing.assert_allclose(fit.predictor(data[["size", "y", "x"]]).mean, fit.predictor().mean)
    with pytest.raises(ValueError, match="lacks the columns"):
        fit.predictor(data[["x", "y"]])
