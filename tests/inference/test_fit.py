import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import scipy.linalg
import scipy.optimize
import xarray as xr

import bayescbf as cbf
from bayescbf import BEKK, CAW, CBF, HAR
from tests import reference
from tests.conftest import on_the_edge
from tests.reference import OMEGA, TRUTH


def diagonals(array):
    return array.to_numpy().diagonal(axis1=-2, axis2=-1)


def test_reference_likelihoods_at_fixed_parameters(three, dow10):
    model, params = CBF(BEKK(structure="scalar")), {"A": 0.5, "B": 0.73**0.5, "nu1": 40, "nu2": 30}
    assert model.fix(three, params).loglik == pytest.approx(-4626.51012788, abs=1e-6)
    assert model.fix(dow10, params).loglik == pytest.approx(-3366.35091934, abs=1e-6)


@pytest.mark.parametrize(
    ("data", "model", "loglik", "nu"),
    [
        ("three", CBF(BEKK(structure="scalar")), -4488.945, (33.936, 29.469)),
        ("three", CBF(BEKK()), -4485.912, (34.00, 29.42)),
        ("three", CBF(HAR()), -4435.394, (35.47, 28.63)),
        ("three", CAW(BEKK()), -5083.949, (15.165,)),
        ("dow10", CBF(BEKK()), 7813.547, (58.93, 51.84)),
        ("dow10", CBF(HAR()), 7921.246, (59.54, 51.26)),
        ("banks6-daily.csv", CBF(HAR()), 501853.849, (26.30, 23.36)),
        ("dow30", CBF(BEKK()), 125330.716, (816.9, 293.2)),
        ("dow30", CBF(HAR()), 126499.143, (897.7, 287.9)),
    ],
)
def test_reference_optima(request, data_folder, data, model, loglik, nu):
    fit = model.fit(cbf.read(data_folder / data) if "." in data else request.getfixturevalue(data))
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik, abs=0.01)
    assert [float(fit.params[f"nu{i + 1}"]) for i in range(len(nu))] == pytest.approx(nu, rel=1e-3)
    on_edge = loglik == 126499.143
    assert any("Omega is singular" in note for note in fit.notes) == on_edge
    assert bool(fit.std_err["Omega"].isnull().all()) == on_edge


def test_reference_coefficients(three):
    expected = [[0.5450, 0.5250, 0.5227], [0.6598, 0.6800, 0.6998], [0.4824, 0.4782, 0.4339]]
    np.testing.assert_allclose(diagonals(CBF(HAR()).fit(three).params["A"]), expected, atol=2e-4)


@pytest.mark.parametrize("seed", range(3))
def test_reaches_the_constrained_optimum_on_the_edge(seed):
    """SLSQP, with the edge as an explicit constraint, cannot improve on the estimate."""
    Y, free = on_the_edge(seed), CBF(HAR(), targeting=False)
    fit, S = CBF(HAR()).fit(Y), Y.to_numpy().mean(axis=0)

    def intercept(x):
        return S * (1 - x[:9].reshape(3, 3).T @ x[:9].reshape(3, 3))

    def loss(x):
        values, vectors = np.linalg.eigh(intercept(x))
        Omega = vectors * np.maximum(values, 1e-10) @ vectors.T
        params = {"A": x[:9].reshape(3, 3), "Omega": Omega, "nu1": 100 * x[9], "nu2": 100 * x[10]}
        return -free.fix(Y, params).loglik / 1000

    p = fit.params
    x = np.array([*diagonals(p["A"]).ravel() * 0.99, p["nu1"] / 100, p["nu2"] / 100])
    inside = {"type": "ineq", "fun": lambda x: scipy.linalg.eigvalsh(intercept(x), S)}
    bounds = [(0, 1)] * 9 + [(0.1, 1)] * 2
    best = scipy.optimize.minimize(loss, x, bounds=bounds, constraints=inside, tol=1e-10)
    assert fit.converged
    assert "Omega is singular" in " ".join(fit.notes)
    assert fit.loglik == pytest.approx(-1000 * best.fun, abs=2e-3)


def test_find_map_on_the_flat_model_equals_fit(simulated, fit):
    model = fit.model.build(simulated, priors="flat")
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        point = pm.find_MAP(model=model, jitter=False, return_inferencedata=True, progressbar=False)
    for name, expected in fit.params.items():
        np.testing.assert_allclose(point["posterior"][name][0, 0], expected, rtol=5e-3)
    assert model.named_vars_to_dims["A"] == ("term", "asset", "asset_aux")


@pytest.mark.parametrize("model", [CBF(BEKK()), CAW(HAR(), False), CBF(BEKK(structure="full"))])
@pytest.mark.parametrize("scales", [[1e-2] * 3, [1, 100, 1]])
def test_units_change_only_what_they_should(simulated, model, scales):
    factor, ratio = np.outer(scales, scales), np.divide.outer(scales, scales)
    base, scaled = model.fit(simulated), model.fit(simulated * factor)
    shift = len(simulated) * 4 * np.log(scales).sum()
    assert scaled.loglik + shift == pytest.approx(base.loglik, abs=1e-4)
    units = {"Omega": factor, "S": factor, "A": ratio, "B": ratio}
    for name in base.params:
        for a, b in ((base.params, scaled.params), (base.std_err, scaled.std_err)):
            np.testing.assert_allclose(b[name] / units.get(name, 1), a[name], rtol=3e-3, atol=1e-3)


def test_order_of_assets_changes_nothing(simulated, fit):
    order = {"asset": list("ZXY"), "asset_aux": list("ZXY")}
    other = fit.model.fit(simulated.sel(order))
    xr.testing.assert_allclose(other.params, fit.params.sel(order), rtol=1e-4)
    pd.testing.assert_frame_equal(other.inner_product_test(), fit.inner_product_test(), rtol=1e-3)
    assert fit.model.fix(simulated.sel(order), fit.params).loglik == pytest.approx(fit.loglik)


def test_full_bekk_recovers_asymmetric_coefficients():
    A, B = np.array([[0.5, 0.2], [-0.1, 0.4]]), np.array([[0.7, -0.15], [0.1, 0.75]])
    model = CBF(BEKK(structure="full"), targeting=False)
    truth = {"nu1": 25, "nu2": 20, "A": A, "B": B, "Omega": OMEGA[:2, :2]}
    fit = model.fit(model.simulate(truth, 8000, random_seed=3))
    for name, value in truth.items():
        assert (abs(fit.params[name] - value) < 3.5 * fit.std_err[name]).all()
    assert fit.std_err["B"].max() < 0.03


def test_nested_likelihoods_are_ordered(three):
    def loglik(family=CBF, targeting=True, **dynamics):
        return family(BEKK(**dynamics), targeting).fit(three).loglik

    base = loglik()
    assert (
        loglik(structure="scalar")
        < base
        < loglik(structure="full")
        < loglik(targeting=False, structure="full")
    )
    assert loglik(CAW) < base < min(loglik(targeting=False), loglik(q=3), loglik(k=2) + 1e-5)


def test_second_matrices_have_leading_zero_rows(simulated):
    params = CBF(BEKK(k=2, structure="full")).fit(simulated[:, :2, :2]).params
    assert params["term"].to_numpy().tolist() == ["1.1", "1.2"]
    assert not params["A"][1, 0].any()
    assert params["A"][0, 0, 0] > 0
    assert params["B"][1, 1, 1] >= 0


def test_a_useless_lag_gets_a_boundary_note():
    Y = CBF(BEKK(1, 0)).simulate({"nu1": 20, "nu2": 18, "A": 0.6, "S": OMEGA}, 500, random_seed=0)
    fit = CBF(BEKK(2, 0, structure="scalar")).fit(Y)
    assert "boundary at zero, so without a standard error: A[2]" in fit.notes[0]
    assert np.isnan(diagonals(fit.std_err["A"])).tolist() == [[False] * 3, [True] * 3]
    assert "see note" in str(fit.summary())


def test_wishart_data_put_nu2_on_the_boundary():
    Y = CAW(BEKK()).simulate({k: v for k, v in TRUTH.items() if k != "nu2"}, 500, random_seed=2)
    fit = CBF(BEKK()).fit(Y)
    assert "nu2 is on the boundary at infinity" in fit.notes[0]
    assert np.isnan(fit.std_err["nu2"])
    assert fit.loglik == pytest.approx(CAW(BEKK()).fit(Y).loglik, abs=0.01)


def test_failure_to_converge_is_reported(simulated):
    with pytest.warns(cbf.ConvergenceWarning, match="max_iterations"):
        fit = CBF(BEKK(2, 2), False).fit(simulated, max_iterations=1)
    assert not fit.converged
    assert "did not converge" in str(fit.summary())


def test_given_presample_values_are_used(simulated):
    model, Y = CBF(BEKK(2, 2), targeting=False), simulated[:30]
    params = {**TRUTH, "A": [0.4, 0.2], "B": [0.7, 0.3]}
    past_Y, past_Sigma = reference.random_series(2, 3, 0), reference.random_series(2, 3, 1)
    fixed = model.fix(Y, params, presample={"Y": past_Y, "Sigma": past_Sigma})
    expected = reference.conditional_means(Y, fixed.params, model.dynamics, 0, past_Y, past_Sigma)
    np.testing.assert_allclose(fixed.conditional_mean, expected)


def test_residuals_use_the_symmetric_root(simulated, fit):
    root = scipy.linalg.inv(scipy.linalg.sqrtm(fit.conditional_mean[7].to_numpy()))
    np.testing.assert_allclose(fit.residuals[7], root @ simulated[7].to_numpy() @ root - np.eye(3))


def test_selection_finds_the_true_orders():
    truth = {**TRUTH, "A": [0.4, 0.6], "B": 0.55}
    Y = CBF(BEKK(2, 1)).simulate(truth, 2500, random_seed=0)
    table, best = cbf.select(Y, p=[1, 2, 3], q=[0, 1])
    assert table.index[0] == (2, 1, 1)
    assert best.bic == pytest.approx(-2 * best.loglik + 17 * np.log(2500))
    assert table.loc[(3, 1, 1), "loglik"] > best.loglik - 1e-6


def test_simulation_is_seeded_and_warns_without_stationarity():
    model, explosive = (
        CBF(HAR(), False),
        {"nu1": 20, "nu2": 10, "A": [0.7, 0.6, 0.4], "Omega": OMEGA},
    )
    with pytest.raises(ValueError, match="Give presample"):
        model.simulate(explosive, 10)
    with pytest.warns(cbf.ModelWarning, match="not stationary"):
        first, again, other = (
            model.simulate(explosive, 10, presample=OMEGA, random_seed=s) for s in (1, 1, 2)
        )
    assert first.equals(again)
    assert not first.equals(other)


def test_results_do_not_share_memory_with_the_caller(simulated):
    Y = simulated.to_numpy().copy()
    Y[3, 0, 1] *= 1 + 1e-9
    original, fit = Y.copy(), CBF(BEKK()).fit(Y)
    np.testing.assert_array_equal(Y, original)
    before = fit.forecast().mean
    Y[:] = 0
    fit.params["A"][:] = 0
    xr.testing.assert_equal(fit.forecast().mean, before)


@pytest.mark.parametrize(
    ("cell", "value", "message"),
    [
        ((1, 2), np.nan, r"day 17.*\(Y, Z\) is missing.*drop the day"),
        ((0, 0), np.inf, r"day 17.*\(X, X\) is infinite"),
        ((2, 0), 0.123, r"day 17.*not symmetric: \(X, Z\).*transpose"),
        ((1, 1), -1.0, "day 17.*variance of Y is -1"),
        ((2, 2), 1e-6, "day 17.*not positive definite: the covariances of Z with X, Y"),
    ],
)
def test_bad_days_are_named(simulated, cell, value, message):
    Y = simulated.copy()
    Y[17, *cell] = value
    with pytest.raises(cbf.InputError, match=message):
        CBF(BEKK()).fit(Y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda Y: CBF(HAR()).fit(Y[:30]), "needs at least 42"),
        (lambda Y: CBF(BEKK()).fit(Y.to_numpy().T), "moveaxis"),
        (lambda Y: CBF(BEKK()).fit(Y.sel(asset=["X", "Y"])), "same on both axes"),
        (lambda Y: CBF(BEKK()).fit([["a"]]), "real numbers"),
        (lambda Y: CBF(BEKK()).fit("rcov.csv"), "bayescbf.read"),
        (lambda Y: CBF(BEKK), "dynamics must be"),
        (lambda Y: BEKK(p=0), "p must be"),
        (lambda Y: BEKK(structure="diag"), "Did you mean 'diagonal'"),
        (lambda Y: HAR((5, 1)), "increasing"),
        (lambda Y: CBF(BEKK()).fix(Y, {**TRUTH, "nu2": 4}), "nu2 must be.*above 4"),
        (
            lambda Y: CBF(BEKK()).fix(Y, {"A": 0.7, "B": 0.8, "nu1": 9, "nu2": 9}),
            "not positive definite",
        ),
        (lambda Y: CBF(BEKK()).fix(Y, {**TRUTH, "A": OMEGA}), "off its diagonal"),
        (lambda Y: CBF(BEKK(2)).fix(Y, TRUTH), "2 term"),
        (lambda Y: CAW(BEKK()).fix(Y, TRUTH), "Unknown parameter.*nu2"),
        (lambda Y: CBF(BEKK()).fix(Y, TRUTH).std_err, "no standard errors"),
        (lambda Y: CBF(HAR()).fit(Y, presample={"Y": [OMEGA]}), "needs 22 matrices"),
    ],
)
def test_bad_input_names_the_remedy(simulated, call, message):
    with pytest.raises(cbf.InputError, match=message):
        call(simulated)


def test_a_fit_large_enough_for_threads_gives_the_same_answer(simulated, fit, monkeypatch):
    monkeypatch.setattr("bayescbf.backend.kernels.likelihood._WORK_FOR_A_THREAD", 1000)
    monkeypatch.setattr("bayescbf.backend.kernels.likelihood.kernel_threads", lambda: 3)
    assert fit.model.fit(simulated).loglik == fit.loglik
