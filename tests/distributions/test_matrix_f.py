import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymc.logprob.utils import ParameterValueError
from scipy import stats

import bayescbf as cbf
from bayescbf.distributions.innovations import MatrixFInnovation, WishartInnovation
from tests.reference import OMEGA, matrix_f_logpdf, random_series

PYTHON = "FAST_COMPILE"


@pytest.fixture(scope="module")
def logp():
    Y, V, nu1, nu2 = pt.dmatrix(), pt.dmatrix(), pt.dscalar(), pt.dscalar()
    return pytensor.function([Y, nu1, nu2, V], pm.logp(cbf.MatrixF.dist(nu1, nu2, V), Y))


@given(n=st.integers(1, 6), seed=st.integers(0, 999), extra=st.tuples(*[st.floats(0.1, 80)] * 2))
def test_density_equals_the_wishart_mixture(logp, n, seed, extra):
    (Y, V), (nu1, nu2) = random_series(2, n, seed), n - 1 + np.array(extra)
    assert logp(Y, nu1, nu2, V) == pytest.approx(matrix_f_logpdf(Y, nu1, nu2, V), rel=1e-9)


def test_one_asset_gives_a_scaled_f(logp):
    expected = stats.f.logpdf(1.7, 5.5, 9.0, scale=0.8 * 5.5 / 9.0)
    assert logp([[1.7]], 5.5, 9.0, [[0.8]]) == pytest.approx(expected, rel=1e-12)


def test_tends_to_the_wishart(logp):
    Y = random_series(1, 3, 0)[0]
    limit = stats.wishart.logpdf(Y, 8.5, OMEGA / 8.5)
    gaps = [abs(logp(Y, 8.5, nu2, (nu2 - 4) / 8.5 * OMEGA) - limit) for nu2 in (1e4, 1e5, 1e6)]
    assert gaps[0] > 9 * gaps[1] > 81 * gaps[2]
    assert gaps[2] < 0.01


@pytest.mark.parametrize(
    "Y", [[[1, 2], [2, 1]], [[1, 0.5], [0.1, 1]], [[1, 1], [1, 1]], [[-1, 0], [0, -1]]]
)
def test_minus_infinity_outside_the_cone(logp, Y):
    assert logp(np.array(Y, float), 5, 6, np.eye(2)) == -np.inf


@pytest.mark.parametrize(("nu1", "nu2", "V"), [(1, 6, 1), (5, 1, 1), (5, 6, -1)])
def test_parameters_are_checked(logp, nu1, nu2, V):
    with pytest.raises(ParameterValueError, match="nu1 > n - 1"):
        logp(np.eye(2), nu1, nu2, V * np.eye(2))


def test_needs_one_square_matrix():
    for arguments in ({}, {"scale": OMEGA, "mean": OMEGA}, {"mean": np.ones((2, 3))}):
        with pytest.raises(ValueError, match="MatrixF needs"):
            cbf.MatrixF.dist(5, 8, **arguments)


def test_batches_broadcast():
    means, Y = random_series(4, 2, 0), random_series(1, 2, 1)[0]
    dist = cbf.MatrixF.dist(np.array([[4.0], [9.0]]), 12, mean=means)
    assert pm.draw(dist, mode=PYTHON).shape == (2, 4, 2, 2)
    expected = [[matrix_f_logpdf(Y, nu, 12, 9 / nu * mean) for mean in means] for nu in (4, 9)]
    np.testing.assert_allclose(pm.logp(dist, Y).eval(mode=PYTHON), expected)
    sized = cbf.MatrixF.dist(4, 12, mean=OMEGA, size=(5,))
    support = pm.distributions.distribution.support_point(sized).eval(mode=PYTHON)
    np.testing.assert_allclose(support, [OMEGA] * 5)


def assert_moments(draws, mean, u, v):
    covariance = u * np.einsum("ij,kl->ijkl", mean, mean)
    covariance += v * (np.einsum("ik,jl->ijkl", mean, mean) + np.einsum("il,jk->ijkl", mean, mean))
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.005)
    flat = draws.reshape(len(draws), -1)
    np.testing.assert_allclose(np.cov(flat.T).ravel(), covariance.ravel(), rtol=0.06, atol=5e-4)


def test_draws_have_the_papers_moments():
    nu1, nu2, n = 7.5, 22.0, 3
    below = nu1 * (nu2 - n) * (nu2 - n - 3)
    s1 = (nu2 - n - 1) * (nu1 * (nu2 - n - 2) + 2) / below
    s2 = (nu2 - n - 1) * (nu1 + nu2 - n - 1) / below
    draws = pm.draw(
        cbf.MatrixF.dist(nu1, nu2, mean=OMEGA, size=100_000), random_seed=1, mode=PYTHON
    )
    assert_moments(draws, OMEGA, s1 - 1, s2)


@pytest.mark.parametrize(
    ("law", "nu"), [(MatrixFInnovation(), [7.5, 22]), (WishartInnovation(), [7.5])]
)
def test_innovations_match_their_own_formulas(law, nu):
    nu, root = np.array(nu), np.linalg.cholesky(OMEGA)
    roots = law.draw_roots(nu, 3, 100_000, np.random.default_rng(2))
    draws, w = root @ roots.mT @ roots @ root.T, np.array([1.0, -2.0, 0.5])
    assert_moments(draws, OMEGA, *law.variance_factors(nu, 3))
    uniform = law.portfolio_cdf(draws @ w @ w / (w @ OMEGA @ w), nu, 3)
    assert stats.kstest(uniform, "uniform").pvalue > 0.01
    assert abs(law.score(np.linalg.eigvalsh(roots.mT @ roots), nu).mean()) < 0.003


def test_its_transform_leaves_a_density_on_the_whole_line():
    with pm.Model() as model:
        cbf.MatrixF("Sigma", 12, 20, mean=[[2.0]])
    logp, (name,) = model.compile_logp(mode=PYTHON), [v.name for v in model.value_vars]
    grid = np.linspace(-3, 3, 121)
    density = np.exp([logp({name: np.array([x])}) for x in grid])
    assert np.trapezoid(density, grid) == pytest.approx(1)
    assert np.trapezoid(density * np.exp(2 * grid), grid) == pytest.approx(2)


@pytest.mark.slow
def test_serves_as_a_prior():
    with pm.Model() as model:
        cbf.MatrixF("Sigma", 12, 20, mean=OMEGA[:2, :2])
        trace = pm.sample(1500, chains=2, random_seed=1, progressbar=False)
    assert model.value_vars[0].ndim == 1
    mean = trace["posterior"]["Sigma"].mean(["chain", "draw"])
    np.testing.assert_allclose(mean, OMEGA[:2, :2], atol=0.03)
