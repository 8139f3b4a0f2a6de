"""The laws and recursions beyond the paper's, and the tests and tables that compare them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayescbf as cbf
from bayescbf import BEKK, CAW, CBF, HAR, ScoreDriven
from bayescbf.inference.objective import Objective
from bayescbf.io.inputs import take
from tests.reference import OMEGA

SCALAR = BEKK(structure="scalar")
LINEAR = {"A": 0.5, "B": 0.8, "S": OMEGA}
CASES = [
    (CBF(BEKK(), law="t-wishart"), {"nu1": 15, "nu2": 12}),
    (CBF(BEKK(), law="t-riesz", order=(1, 2, 0)), {"nu1": [25, 8, 15], "nu2": 12}),
    (CBF(BEKK(), law="f-riesz", order=(2, 0, 1)), {"nu1": [25, 30, 15], "nu2": [20, 12, 18]}),
    (CBF(ScoreDriven()), {"nu1": 20, "nu2": 14}),
    (CAW(ScoreDriven("diagonal")), {"nu1": 12}),
]
ASYMMETRIC = [CBF(HAR((1, 3), asymmetric=True)), CAW(BEKK(1, 2, 1, "full", True), False)]


@pytest.mark.parametrize("model", [x for x, _ in CASES] + ASYMMETRIC, ids=lambda model: model.name)
def test_back_ends_agree(model, dated, returns):
    Y = dated[:37].assign_coords(filled=("time", np.arange(37) == 9))
    sample = model.bind(take(Y, True, returns=returns))
    fast, plain = (Objective(sample.specification("flat", k), False) for k in ("numba", "graph"))
    x = fast.start + 0.3 * np.sin(range(len(fast.start)))
    assert fast(x)[0] == pytest.approx(plain(x)[0], rel=1e-9)
    np.testing.assert_allclose(fast(x)[1], plain(x)[1], rtol=1e-9, atol=1e-9)
    run = sample.filter(sample.parameters(fast.expand(x)[0]).flattened())
    assert run.log_density(run.start, sample.days).sum() == pytest.approx(fast(x)[0], rel=1e-10)


@pytest.mark.parametrize(("model", "nu"), CASES, ids=[model.name for model, _ in CASES])
def test_simulated_parameters_are_recovered(model, nu):
    Y = model.simulate(nu | LINEAR, 1500, burn=100, random_seed=2)
    fit = model.fit(Y)
    table, truth = fit.coefficients(), model.fix(Y, nu | LINEAR).coefficients()["estimate"]
    assert (abs(table["estimate"] - truth) < 3.5 * table["std err"]).all()
    assert (abs(fit.coverage([0.9]) - 0.9) < 0.03).all(axis=None)
    assert model.fit(Y[:300]).check(replications=100).table["pvalue"].min() > 0.005


def test_the_score_driven_recursion_is_as_written(simulated):
    Y, (a, b), V = simulated[:30].to_numpy(), (0.3, 0.95), OMEGA
    params = {"nu1": 20, "nu2": 14, "A": a**0.5, "B": (b - a) ** 0.5, "S": OMEGA}
    fixed = CBF(ScoreDriven()).fix(Y, params, presample=OMEGA)
    for day, mean in zip(Y, fixed.conditional_mean, strict=True):
        np.testing.assert_allclose(mean, V)
        K = 34 / 10 * np.linalg.inv(np.linalg.inv(day) + 20 / 10 * np.linalg.inv(V))
        V = (1 - b) * OMEGA + a * K + (b - a) * V
    np.testing.assert_allclose(fixed.forecast(2).mean, [V, (1 - b) * OMEGA + b * V])
    assert CAW(ScoreDriven()).fit(simulated).loglik == pytest.approx(
        CAW(SCALAR).fit(simulated).loglik
    )


def test_the_asymmetric_recursion_is_as_written(dated, returns, tmp_path):
    model, d = CBF(BEKK(asymmetric=True)), (returns < 0).to_numpy()
    Y, X = dated.to_numpy(), dated.to_numpy() * d[:, :, None] * d[:, None]
    fixed = model.fix(dated, {"nu1": 20, "nu2": 18, "A": 0.4, "G": 0.3, "B": 0.8}, returns=returns)
    S, N, expected = Y.mean(axis=0), X.mean(axis=0), [Y.mean(axis=0)]
    for day, fall in zip(Y, X, strict=True):
        expected.append(0.2 * S + 0.16 * day + 0.09 * (fall - N) + 0.64 * expected[-1])
    np.testing.assert_allclose(fixed.conditional_mean, expected[:-1])
    forecast = fixed.forecast(4, draws=20_000, random_seed=0)
    np.testing.assert_allclose(forecast.mean[0], expected[-1])
    np.testing.assert_allclose(forecast.draws.mean("draw"), forecast.mean, rtol=0.02)

    fixed.save(tmp_path / "fixed.nc")
    xr.testing.assert_allclose(cbf.load(tmp_path / "fixed.nc").forecast(4).mean, forecast.mean)
    early = model.fix(dated[:500], fixed.params, returns=returns, presample=S)
    xr.testing.assert_allclose(early.update(dated, returns=returns).forecast(4).mean, forecast.mean)
    with pytest.raises(cbf.InputError, match="returns="):
        model.fit(dated)


@pytest.mark.parametrize("targeting", [True, False])
def test_an_asymmetric_term_is_recovered(targeting):
    rng, V, days, signs = np.random.default_rng(0), OMEGA, [], []
    for _ in range(2500):
        days.append(stats.wishart.rvs(15, V / 15, random_state=rng))
        signs.append(rng.multivariate_normal(np.zeros(3), OMEGA))
        V = (
            0.1 * OMEGA
            + 0.15 * days[-1]
            + 0.2 * days[-1] * np.outer(*[signs[-1] < 0] * 2)
            + 0.65 * V
        )
    fit = CAW(BEKK(asymmetric=True), targeting).fit(np.array(days), returns=np.array(signs))
    assert (abs(np.diag(fit.params["G"]) - 0.2**0.5) < 3.5 * np.diag(fit.std_err["G"])).all()
    np.testing.assert_allclose(fit.persistence, 0.9, atol=0.03)
    assert "Theorem 5.2 does not cover" in " ".join(fit.notes)


def test_the_search_finds_the_true_order():
    model, nu = CASES[1]
    Y = model.simulate(nu | LINEAR, 1500, random_seed=0)
    best = CBF(BEKK(), law="t-riesz").best_order(Y)
    assert best == model
    assert "depends on this order" in str(best.fit(Y).summary())


def test_what_holds_only_in_the_paper_is_refused_by_name(simulated):
    with pytest.raises(cbf.InputError, match="does not go with the t-Riesz distribution"):
        CBF(ScoreDriven(), law="t-riesz")
    for model, name in (
        (CASES[2][0], "the F-Riesz distribution"),
        (CASES[3][0], "score-driven dynamics"),
    ):
        fit = model.fit(simulated)
        for call in (fit.inner_product_test, fit.moments.covariance):
            with pytest.raises(cbf.InputError, match=f"not been derived for {name}"):
                call()


def test_the_t_wisharts_moments_are_those_of_a_long_series():
    model, params = CASES[0][0], {"nu1": 30, "nu2": 30, "A": 0.4, "B": 0.7, "S": OMEGA}
    Y = model.simulate(params, 200_000, random_seed=0).to_numpy()
    assert model.moments(params).covariance()[0, 0, 0, 1] == pytest.approx(
        np.cov(Y[:, 0, 0], Y[:, 0, 1])[0, 1], rel=0.03
    )


def test_likelihood_ratio_allows_for_the_boundary(simulated, fit):
    light = CAW(SCALAR).simulate({"nu1": 12} | LINEAR, 500, random_seed=3)
    test = cbf.likelihood_ratio(CAW(SCALAR).fit(light), CBF(SCALAR).fit(light))
    assert (test.df, test.boundary) == (1, 1)
    assert test.pvalue == pytest.approx(
        stats.chi2.sf(test.statistic, 1) / 2 + (test.statistic == 0) / 2
    )
    small = CBF(SCALAR).fit(simulated)
    test = cbf.likelihood_ratio(small, fit)
    assert stats.chi2.sf(2 * (fit.loglik - small.loglik), 4) < test.pvalue < 0.3
    assert "targeting" in str(test)
    others = {
        "smaller model first": small,
        "not nested": CBF(HAR()).fit(simulated),
        "other data": CBF(BEKK(2, 1)).fit(light),
    }
    for message, other in others.items():
        with pytest.raises(cbf.InputError, match=message):
            cbf.likelihood_ratio(fit, other)


def test_fits_stand_side_by_side(simulated, fit, tmp_path):
    side = cbf.side_by_side({"a_b": fit, "log": cbf.LogCorrelation((1, 5)).fit(simulated)})
    estimate, error = float(fit.params["nu2"]), float(fit.std_err["nu2"])
    assert f"$\\nu_{{2}}$ & ${estimate:.3f}$ &  \\\\\n & $({error:.3f})$" in side.to_latex()
    assert r"a\_b" in side.to_latex()
    side.write(tmp_path / "t.csv")
    assert pd.read_csv(tmp_path / "t.csv", index_col=0).loc["BIC", "a_b estimate"] == pytest.approx(
        fit.bic
    )


def test_missing_second_moments_are_noted(dow10):
    fit = CBF(BEKK()).fit(dow10[:, :3, :3])
    assert fit.moments.second_moment_radius > 1
    assert "no second moments" in " ".join(fit.notes)
