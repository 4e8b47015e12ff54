"""Every structure against the dense matrix that it stands for. A new one joins by one entry."""

import numpy as np
import pytest
from scipy import sparse

from boss_backends.lgm import AR1, IID, IWP, LGM, Binomial, Cox, Custom, Fixed, Intercept, Poisson
from boss_backends.lgm._algebra import bordered, elimination
from boss_backends.lgm._algebra.protocols import is_diagonal

RNG, N = np.random.default_rng(0), 900
X, Y = RNG.normal(size=(N, 2)), RNG.poisson(2, N)
TIME, EVENT = np.ceil(RNG.exponential(30, N)), RNG.random(N) < 0.6


def factor(levels):
    return IID(RNG.integers(levels, size=N))


def long_links(p=400):
    ends = RNG.integers(p, size=(2, 500))
    links = sparse.coo_array((np.ones(500), ends), (p, p))
    laplacian = sparse.csgraph.laplacian(links + links.T) + sparse.eye_array(p)
    return Custom(sparse.eye_array(p, format="csr")[RNG.integers(p, size=N)], laplacian)


def repeated(n=30_000):
    days, hours = RNG.integers(300, size=n), RNG.integers(40, size=n)
    terms = {"b": Intercept(), "d": IWP(days / 30), "h": IWP(hours / 4), "g": IID(days % 7)}
    return LGM(Binomial(RNG.random(n) < 0.3), terms | {"x": Fixed(RNG.normal(size=n))})


MODELS = {
    "Elimination crossed": LGM(Poisson(Y), {"x": Fixed(X), "g": factor(300), "h": factor(60)}),
    "Elimination graph": LGM(Poisson(Y), {"b": Intercept(), "u": long_links()}),
    "Band series": LGM(Poisson(Y), {"x": Fixed(X), "t": AR1(np.arange(N) // 3)}),
    "TabulatedSystem": repeated(),
    "BaselineSystem efron": LGM(Cox(TIME, EVENT), {"x": Fixed(X + 50), "g": factor(200)}),
    "BaselineSystem strata": LGM(
        Cox(TIME, EVENT, strata=Y % 3, start=TIME // 3), {"x": Fixed(X), "g": factor(200)}
    ),
    "BaselineSystem breslow": LGM(Cox(TIME, EVENT, ties="breslow"), {"f": IWP(X[:, 0], knots=5)}),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_factor_is_that_of_the_dense_matrix(name, monkeypatch):
    if name.startswith("Elimination"):  # at this size, rounds would not pay
        monkeypatch.setattr(bordered, "_CHEAP", 0)
        monkeypatch.setattr(elimination, "_ROUND", 0)
    engine = MODELS[name]._engine(afresh=True)
    layout, system, eye = engine.layout, engine.system, np.eye(engine.layout.size)
    assert type(getattr(system, "solver", system)).__name__ == name.split()[0]
    theta = layout.hyperparameters.modes() + 0.3
    at, design = engine.condition(theta), system.times(eye)
    curvature = engine.likelihood.derivatives(design @ at.mode)[1]
    weighted = design * curvature[:, None] if is_diagonal(curvature) else curvature @ design
    matrix = design.T @ weighted + [layout.times(at.precision, column) for column in eye]
    inverse, every = np.linalg.inv(matrix), np.arange(layout.size)
    close = {"rtol": 1e-5, "atol": 1e-8}

    assert at.factor.log_det == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-5)
    np.testing.assert_allclose(system.transposed(design[:, 0]), design.T @ design[:, 0], **close)
    np.testing.assert_allclose(at.factor.solve(eye), inverse, **close)
    rows, columns = np.append(every, layout.rows), np.append(every, layout.columns)
    np.testing.assert_allclose(
        at.factor.covariances(rows, columns), inverse[rows, columns], **close
    )
    pairs = eye + np.roll(eye, 7, axis=1)  # most of which no row of the data joins
    np.testing.assert_allclose(
        at.factor.variances(pairs), np.sum(pairs @ inverse * pairs, 1), **close
    )
    variances = at.factor.predictor_variances()
    if is_diagonal(curvature):
        np.testing.assert_allclose(variances, np.sum(design @ inverse * design, 1), **close)
    else:
        assert curvature.expected @ variances == pytest.approx(np.sum(design @ inverse * weighted))
    draws = at.factor.draw(300, np.random.default_rng(0))
    assert np.mean(draws * (matrix @ draws)) == pytest.approx(1, abs=0.1)
    sides = [
        [engine.condition(theta + h * e).log_joint for e in np.eye(len(theta))]
        for h in (1e-3, -1e-3)
    ]
    if len(theta):
        np.testing.assert_allclose(
            engine.slopes(at).gradient, np.subtract(*sides) / 2e-3, atol=2e-3
        )
