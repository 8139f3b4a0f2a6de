import numpy as np
import pytest
import scipy.linalg

import bayescbf as cbf
from bayescbf import BEKK, CBF, HAR, Factor
from tests.reference import TRUTH


def factor_data(returns_a_day, n=24, days=500):
    rng = np.random.default_rng(0)
    F = np.linalg.qr(rng.normal(size=(n, 2)))[0]
    factors = CBF(BEKK()).simulate(
        {"nu1": 20, "nu2": 14, "A": 0.55, "B": 0.78, "S": np.diag([40.0, 25])}, days, random_seed=0
    )
    truth = F @ factors.to_numpy() @ F.T + 0.2 * np.eye(n)
    returns = rng.normal(size=(days, returns_a_day, n)) @ np.linalg.cholesky(truth).mT
    return returns.mT @ returns / returns_a_day, F, F.T @ truth @ F


def test_rank_span_and_estimates_are_recovered():
    model, gaps = CBF(BEKK(structure="scalar")), []
    for returns_a_day in (40, 2000):
        Y, F, factors = factor_data(returns_a_day)
        result = Factor(model).fit(Y)
        assert result.rank == 2
        assert scipy.linalg.subspace_angles(result.loadings, F).max() < 0.02
        ideal = model.fit(factors).params
        gaps.append({k: abs(result.params[k].to_numpy() - ideal[k].to_numpy()) for k in ideal})
    assert gaps[1]["nu1"] < 0.2 * gaps[0]["nu1"]
    assert gaps[1]["A"].max() < 0.005
    loadings = result.loadings.to_numpy()
    assert (loadings.max(axis=0) == abs(loadings).max(axis=0)).all()


def test_both_forms_follow_their_formulas_on_singular_days():
    Y = factor_data(10, days=120)[0]
    mean = Y.mean(axis=0)
    F = np.linalg.eigh(np.mean((Y - mean) @ (Y - mean), axis=0))[1][:, :-3:-1]
    paper, definite = (Factor(CBF(BEKK()), 2, form).fit(Y) for form in ("paper", "definite"))
    F *= np.sign((F * paper.loadings.to_numpy()).sum(axis=0))
    inner = CBF(BEKK()).fit(F.T @ Y @ F)
    static, G = mean - F @ F.T @ mean @ F @ F.T, mean @ F @ np.linalg.inv(F.T @ mean @ F)
    Sigma = inner.forecast(3).mean.to_numpy()
    np.testing.assert_allclose(paper.static, static, atol=1e-9)
    np.testing.assert_allclose(paper.forecast(3).mean, F @ Sigma @ F.T + static, atol=1e-4)
    np.testing.assert_allclose(
        definite.forecast(3).mean, G @ (Sigma - F.T @ mean @ F) @ G.T + mean, atol=1e-4
    )
    np.testing.assert_allclose(
        paper.conditional_mean, F @ inner.conditional_mean.to_numpy() @ F.T + static, atol=1e-4
    )
    assert paper.inner_product_test(2, "score")["pvalue"].item() > 0
    with pytest.raises(
        cbf.InputError, match="factor matrix is not positive definite. Use a lower rank"
    ):
        Factor(CBF(BEKK()), 11).fit(Y)


@pytest.mark.filterwarnings("ignore:The model's own distribution")
def test_intervals_equal_those_of_the_lifted_paths(simulated):
    forecast = (
        Factor(CBF(BEKK()), 2)
        .laplace(simulated, 2000, random_seed=0)
        .forecast(3, draws=200, random_seed=0)
    )
    draws, w = forecast.draws.to_numpy(), np.array([1, 2, -1])
    np.testing.assert_allclose(forecast.quantile(0.2), np.quantile(draws, 0.2, axis=0))
    np.testing.assert_allclose(
        forecast.quantile(0.2, "volatility", w), np.quantile(np.sqrt(draws @ w @ w), 0.2, axis=0)
    )
    np.testing.assert_allclose(
        forecast.cumulative().quantile(0.7), np.quantile(draws.cumsum(axis=1), 0.7, axis=0)
    )
    assert forecast.mean["asset"].to_numpy().tolist() == list("XYZ")


def test_full_rank_is_the_model_itself(simulated):
    model = CBF(BEKK(structure="scalar"))
    ours, theirs = (
        m.fit(simulated[:500]).update(simulated[500:]).forecast(2).mean
        for m in (Factor(model, 3), model)
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)
    assert cbf.select(simulated, Factor(model, 2), p=1, q=[0, 1]).best.model.model.dynamics.q == 1
    assert Factor(model, 3).fix(simulated, {**TRUTH, "A": 0.5, "B": 0.7}).converged


@pytest.mark.parametrize("data", ["dow10", "dow30"])
@pytest.mark.parametrize("rank", [1, 2, 3])
def test_means_and_forecasts_are_definite_on_real_data(request, data, rank):
    result = Factor(CBF(HAR()), rank).fit(request.getfixturevalue(data))
    forecast = result.forecast(20, draws=50, random_seed=0)
    for matrices in (result.conditional_mean, forecast.mean, forecast.draws):
        assert np.linalg.eigvalsh(matrices).min() > 0
