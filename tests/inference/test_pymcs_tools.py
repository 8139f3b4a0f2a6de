"""PyMC's own tools on the built models, and their draws as posteriors."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy
from pymc.pytensorf import jacobian

import bayescbf as cbf
from bayescbf import BEKK, CAW, CBF, HAR
from bayescbf.distributions.bessel_op import LogBesselK
from tests.families.test_any_distribution import Mixed, Scalar

FAMILIES = [CBF(BEKK()), CAW(HAR((1, 5))), cbf.LogCorrelation((1, 5)), cbf.MarketHAR()]
FAMILIES += [Scalar(), Mixed()]
QUIET = {"progressbar": False, "random_seed": 0}
SHORT = {"draws": 40, "tune": 60, "chains": 1, "compute_convergence_checks": False, **QUIET}


def mode_of(built):
    options = {"jitter": False, "idata_kwargs": {"include_transformed": True}}
    best = pm.find_MAP(progressbar=False, return_inferencedata=True, **options)["posterior"]
    return {x.name: best[x.name].to_numpy()[0, 0] for x in built.value_vars}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "params"),
    [(CBF(BEKK()), {"A": 0.5, "B": 0.8}), (CBF(HAR()), {"A": np.full((3, 3), 0.53)})],
)
def test_find_hessian_gives_the_fits(model, params):
    truth = {"nu1": 25, "nu2": 25, "S": 1 + np.eye(3)} | params
    simulated = model.simulate(truth, 1500, random_seed=0)  # The mode is inside the bounds.
    fit = model.fit(simulated)
    with model.build(simulated, "flat") as built:
        mode = mode_of(built)
        unconstrained = -pm.find_hessian(mode, negate_output=False)
    names = dict.fromkeys(label.partition("[")[0] for label in fit.hessian.index)
    entries = [x.diagonal(0, -2, -1) if x.ndim else x for x in map(built.__getitem__, names)]
    theta = pt.concatenate([x.ravel() for x in entries])
    slopes = built.compile_fn(jacobian(*built.replace_rvs_by_values([theta]), built.value_vars))
    inverse = np.linalg.pinv(np.squeeze(slopes(mode)))
    hessian = inverse.T @ unconstrained @ inverse
    expected = fit.hessian.to_numpy()
    sizes = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(hessian / sizes, expected / sizes, atol=1e-2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("model", FAMILIES, ids=lambda model: model.name)
def test_each_tool_works_on_every_family(model, dated):
    Y = dated[:150]
    with model.build(Y) as built:
        mode = mode_of(built)
        hessian = pm.find_hessian(mode, negate_output=False)
        runs = [pm.sample(nuts_sampler=name, **SHORT) for name in ("pymc", "nutpie")]
        runs.append(pm.fit(200, **QUIET).sample(40, random_seed=0))
        pm.compute_log_likelihood(runs[0], progressbar=False)
        prior = pm.sample_prior_predictive(3, random_seed=0)
        predictive = pm.sample_posterior_predictive(runs[1], **QUIET)
    np.testing.assert_allclose(hessian, hessian.T, atol=1e-4 * np.abs(hessian).max())
    assert prior["prior"].sizes["draw"] == 3
    if built.observed_RVs:
        assert runs[0]["log_likelihood"]["Y"].shape == (1, 40, 150)
        assert predictive["posterior_predictive"]["Y"].shape == (1, 40, 150, 3, 3)
    for idata in runs:
        assert np.isfinite(model.from_idata(idata, Y).forecast(2).mean).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayescbf.ConvergenceWarning")
def test_draws_of_pm_sample_forecast_as_those_of_sample(simulated, posterior):
    model = posterior.model
    with model.build(simulated):
        idata = pm.sample(500, chains=2, nuts_sampler="nutpie", **QUIET)
    theirs, ours = (x.forecast(5).mean for x in (model.from_idata(idata, simulated), posterior))
    np.testing.assert_allclose(theirs, ours, rtol=0.005)


@pytest.mark.filterwarnings("ignore::bayescbf.ConvergenceWarning")
def test_from_idata_restores_a_posterior_and_refuses_others(simulated, posterior, tmp_path):
    model, idata = posterior.model, posterior.idata.copy()
    del idata["sample_stats"]
    model.from_idata(idata, simulated).save(tmp_path / "draws.nc")
    np.testing.assert_allclose(
        cbf.load(tmp_path / "draws.nc").forecast(2).mean, posterior.forecast(2).mean, rtol=1e-9
    )
    assert posterior.states(7)["Sigma"].shape == (7, *simulated.shape)
    for other, Y, message in [
        (model, simulated[1:], "another Y"),
        (CAW(BEKK()), simulated, "no variable nu2"),
        (CBF(HAR()), simulated, "draws of shares must be finite, with the shape"),
        (cbf.LogCorrelation(), simulated, "draws of persistence must be finite"),
    ]:
        with pytest.raises(cbf.InputError, match=message):
            other.from_idata(idata, Y)


@pytest.mark.filterwarnings("ignore::bayescbf.ConvergenceWarning", "ignore::UserWarning")
def test_nutpies_other_sampler_gives_a_posterior(simulated):
    posterior = CBF(BEKK()).sample(simulated, 50, chains=1, sampler="mclmc", **QUIET)
    assert posterior.idata["posterior"].sizes["draw"] == 50


@pytest.mark.filterwarnings("ignore::bayescbf.ConvergenceWarning")
def test_market_hars_posterior_widens_its_intervals(dated):
    posterior = cbf.MarketHAR().laplace(dated[:60], 400, random_seed=0)
    at_mean = cbf.MarketHAR().fix(dated[:60], posterior.idata["posterior"].mean(("chain", "draw")))
    spreads = [
        np.log(x.forecast(draws=20_000, random_seed=0).draws[:, 0, 0, 0]).std()
        for x in (posterior, at_mean)
    ]
    assert 1.01 < spreads[0] / spreads[1] < 1.5


def test_the_bessel_ops_second_derivative_is_scipys():
    z = pt.dvector()
    slope = pt.grad(LogBesselK()(2.5, z)[0].sum(), z)
    at = np.array([0.3, 2.0, 20.0])
    K, first, second = (scipy.special.kvp(2.5, at, n) for n in range(3))
    curvature = pt.grad(slope.sum(), z).eval({z: at}, mode="FAST_COMPILE")
    np.testing.assert_allclose(curvature, second / K - (first / K) ** 2, rtol=1e-7)


def test_a_table_has_one_kind_of_errors_and_the_chosen_rows(simulated, fit):
    free = CBF(BEKK(), targeting=False)
    fits = {"VT": fit, "free": free.fit(simulated)}
    table = cbf.side_by_side(fits, rows={"nu1": "df", "A": "A", "BIC": "BIC"})
    sandwich = free.fit(simulated, sandwich=True).std_err["nu1"].item()
    assert table.table.loc["df", ("free", "std err")] == pytest.approx(sandwich)
    assert len(table.table) == 5
    assert "sandwich standard errors" in table.to_latex()
    errors = cbf.side_by_side(fits, errors="hessian").table.loc["nu1", ("VT", "std err")]
    assert errors == pytest.approx(np.linalg.inv(fit.hessian)[-2, -2] ** 0.5, rel=0.01)
