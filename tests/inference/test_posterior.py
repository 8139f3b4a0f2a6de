import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import integrate, stats

import bayescbf as cbf
from bayescbf import BEKK, CAW, CBF, HAR, Prior
from bayescbf.backend.compilation.callback import callbacks
from bayescbf.inference.objective import Objective
from bayescbf.io.inputs import take
from tests import reference
from tests.conftest import on_the_edge
from tests.reference import TRUTH

quiet = pytest.mark.filterwarnings("ignore::bayescbf.ConvergenceWarning")
DRAWS = ["chain", "draw"]


def test_posterior_is_labelled_like_a_fit_and_centred_on_it(posterior, fit):
    draws = posterior.idata["posterior"].to_dataset()
    assert list(draws) == [*fit.params, "persistence", "shares"]
    assert draws["A"].dims == ("chain", "draw", "term", "asset", "asset_aux")
    assert draws["asset"].to_numpy().tolist() == list("XYZ")
    table, spread = (
        posterior.summary().tables["Posterior"],
        np.sqrt(np.diag(np.linalg.inv(fit.hessian))),
    )
    np.testing.assert_allclose(table["sd"][:8], spread, rtol=0.15)
    assert abs(draws["nu1"].mean() - fit.params["nu1"]) < 0.5 * spread[6]
    assert table["r_hat"]["nu1"] == pytest.approx(
        float(az.rhat(posterior.idata, var_names="nu1")["nu1"])
    )


def test_sampling_is_seeded(simulated, posterior):
    again = posterior.model.sample(simulated, random_seed=1, cores=1)
    xr.testing.assert_equal(again.idata["posterior"], posterior.idata["posterior"])


@pytest.mark.parametrize("compiled", [False, True])
def test_the_tape_equals_pymcs_own_gradient(simulated, compiled):
    specification = CBF(HAR()).bind(take(simulated, True)).specification(None)
    ours, model = Objective(specification, True, compiled), CBF(HAR()).build(simulated)
    x, point = ours.start + 0.4 * np.random.default_rng(0).normal(size=len(ours.start)), {}
    for name, value in model.initial_point().items():
        at = sum(own.size for own in point.values())
        point[name] = x[at : at + value.size].reshape(value.shape)
    assert ours(x)[0] == pytest.approx(model.compile_logp(mode="FAST_COMPILE")(point), rel=1e-12)
    np.testing.assert_allclose(
        ours(x)[1], model.compile_dlogp(mode="FAST_COMPILE")(point), rtol=1e-8
    )


def test_posterior_equals_quadrature():
    """One asset, one lag and Wishart tails leave two parameters, which a grid integrates."""
    model = CAW(BEKK(1, 0))
    Y = model.simulate({"nu1": 6, "A": 0.8, "S": 1.0}, 25, random_seed=0).to_numpy()
    y, rho, nu = Y[:, 0, 0], np.linspace(1e-4, 1 - 1e-4, 300), np.linspace(0.3, 30, 300)
    mean = y.mean() + rho[:, None, None] * (np.r_[y.mean(), y[:-1]] - y.mean())
    log = stats.gamma.logpdf(y, nu[:, None] / 2, scale=2 * mean / nu[:, None]).sum(axis=-1)
    weight = (
        np.exp(log)
        * stats.beta.pdf(rho, 2, 1)[:, None]
        * stats.lognorm.pdf(nu, 1.5, scale=np.exp(3.5))
    )
    expected = [integrate.trapezoid(integrate.trapezoid(weight * f)) for f in (1, rho[:, None], nu)]
    table = model.sample(Y, 3000, random_seed=0, target_accept=0.9).summary().tables["Posterior"]
    assert table["mean"]["persistence[asset_0]"] == pytest.approx(
        expected[1] / expected[0], abs=0.01
    )
    assert table["mean"]["nu1"] == pytest.approx(expected[2] / expected[0], rel=0.02)


def test_three_stocks_mix_without_divergences(three):
    posterior = CBF(BEKK()).sample(three, random_seed=1)
    assert posterior.divergences == 0
    assert posterior.summary().tables["Posterior"]["r_hat"].max() < 1.01
    assert not CAW(BEKK()).fit(three).check(random_seed=0).table.loc["upper tail", "passed"]


@quiet
def test_sampling_on_the_edge_rarely_diverges():
    Y = on_the_edge(0)
    assert any("Omega is singular" in note for note in CBF(HAR()).fit(Y).notes)
    assert CBF(HAR()).sample(Y, random_seed=1).divergences < 20


@quiet
@pytest.mark.slow
def test_pymcs_own_sampler_agrees(simulated, posterior):
    own = posterior.model.sample(
        simulated, 400, chains=1, nuts_sampler="pymc", random_seed=0, progressbar=False
    )
    ours, theirs = (p.summary().tables["Posterior"] for p in (posterior, own))
    assert (abs(ours["mean"] - theirs["mean"]) < 0.35 * ours["sd"]).all()


def test_poor_sampling_warns_with_a_remedy(simulated):
    with pytest.warns(cbf.ConvergenceWarning) as caught:
        poor = CBF(BEKK()).sample(simulated, 60, tune=30, target_accept=0.02, random_seed=0)
    text = " ".join(str(warning.message) for warning in caught)
    assert "target_accept" in text
    assert "R-hat" in text
    assert not poor.converged


def test_laplace_is_near_nuts(simulated, posterior):
    laplace = posterior.model.laplace(simulated, random_seed=0)
    exact, approximate = (p.summary().tables["Posterior"] for p in (posterior, laplace))
    assert type(laplace) is type(posterior)
    assert 0 < laplace.pareto_k < 0.7
    assert (abs(exact["mean"] - approximate["mean"]) < 0.4 * exact["sd"]).all()
    with pytest.warns(cbf.ConvergenceWarning, match="Pareto k"):
        CBF(BEKK(2, 2)).laplace(simulated[:60], 1000, random_seed=0)


@quiet
@pytest.mark.parametrize("prior", [Prior("Normal", mu=50, sigma=0.5), pm.Uniform.dist(49, 51)])
def test_priors_can_be_replaced(simulated, prior):
    draws = (
        CBF(BEKK()).laplace(simulated, 200, priors={"nu2": prior}, random_seed=0).idata["posterior"]
    )
    assert 48 < draws["nu2"].mean() < 51


@quiet
def test_pooling_draws_the_assets_together(simulated):
    plain, pooled = (
        CBF(BEKK()).laplace(simulated[:100], 500, priors=p, random_seed=0) for p in (None, "pooled")
    )
    assert pooled.persistence.mean(DRAWS).std() < 0.6 * plain.persistence.mean(DRAWS).std()
    assert pooled.idata["latent"]["shares_a"].dims == ("chain", "draw", "share")


@quiet
@pytest.mark.slow
def test_default_priors_are_free_of_units(simulated):
    model, factor = CBF(BEKK(), targeting=False), np.outer([1e-3, 1, 50], [1e-3, 1, 50])
    base, scaled = (
        model.laplace(Y, 4000, random_seed=0) for Y in (simulated[:60], simulated[:60] * factor)
    )
    medians = [p.idata["posterior"]["Omega"].median(DRAWS) for p in (base, scaled)]
    np.testing.assert_allclose(medians[1] / factor, medians[0], rtol=0.03)
    assert "Omega ~ MatrixF(nu1=4, nu2=4, scale=<3 x 3 matrix>)" in repr(model.priors(simulated))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"nu": Prior("Gamma", alpha=2, beta=1)}}, "Did you mean 'nu[12]'"),
        ({"priors": {"nu1": 5}}, "bayescbf.Prior"),
        ({"priors": {"nu1": Prior("Gamma", shape_=2)}}, "does not suit nu1"),
        ({"priors": {"nu1": Prior("LogNormal", mu=0, sigma=-1)}}, "invalid parameters"),
        ({"priors": "pool"}, "Did you mean 'pooled'"),
        ({"target_acept": 0.9}, "nutpie refused"),
        ({"draws": 0}, "draws must be"),
    ],
)
def test_bad_settings_are_explained(simulated, options, message):
    with pytest.raises(cbf.InputError, match=message):
        CBF(BEKK()).sample(simulated, **options)


def test_prior_draws_follow_the_priors_and_run_the_recursion(simulated):
    prior = CBF(BEKK()).sample_prior(simulated[:200, :1, :1], 4000, paths=200, random_seed=0)
    persistence = prior["latent"]["persistence"].to_numpy().ravel()
    assert stats.kstest(persistence[::4], stats.beta(2, 1).cdf).pvalue > 0.001
    paths = np.log(prior["prior_predictive"]["Y"].to_numpy()[0, :, :, 0, 0])
    assert np.median([np.corrcoef(path[1:], path[:-1])[0, 1] for path in paths]) > 0.15
    assert abs(np.corrcoef(np.median(paths, axis=0), simulated[:200, 0, 0])[0, 1]) < 0.3


def test_pymcs_prior_predictive_simulates_admissible_series(simulated):
    model = CBF(BEKK()).build(simulated[:50])
    trace = pm.sample_prior_predictive(
        20, model=model, random_seed=0, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    assert np.linalg.eigvalsh(trace["prior"]["Omega"]).min() > 0
    assert trace["prior_predictive"]["Y"].shape == (1, 20, 50, 3, 3)
    assert len(np.unique(trace["prior_predictive"]["Y"][0, :, 0, 0, 0])) == 20


def test_daily_log_likelihood_equals_scipy_and_serves_loo(posterior):
    tree = posterior.log_likelihood()
    draw = tree["posterior"].to_dataset().isel(chain=2, draw=17)
    expected = reference.daily_loglik(posterior.Y, draw, posterior.model.dynamics)
    np.testing.assert_allclose(tree["log_likelihood"]["Y"][2, 17], expected, rtol=1e-8)
    assert az.loo(tree).p == pytest.approx(8, abs=2)


def test_predictive_draws_are_conditional_or_not(fit):
    one_step, path = (
        fit.predictive(kind, draws=300, random_seed=0) for kind in ("one-step", "path")
    )
    mean = one_step["posterior_predictive"]["Y"].mean(DRAWS)
    assert abs(mean / fit.conditional_mean - 1).median() < 0.04
    assert abs(path["posterior_predictive"]["Y"].mean(DRAWS) / fit.params["S"] - 1).mean() < 0.06


def test_checks_pass_on_the_model_and_fail_on_others(simulated, posterior):
    assert posterior.check(random_seed=0).table["passed"].all()
    assert stats.kstest(posterior.pit([1, -1, 0]), "uniform").pvalue > 0.05
    assert (abs(posterior.coverage([0.9]) - 0.9) < 0.03).all(axis=None)
    heavy = CBF(BEKK()).simulate({**TRUTH, "nu1": 60, "nu2": 9}, 1000, random_seed=0)
    finding = CAW(BEKK()).fit(heavy).check(random_seed=0).table.loc["upper tail"]
    assert not finding["passed"]
    assert "large shocks are more common" in finding["finding"]
    short = CBF(BEKK(1, 0)).fit(
        CBF(HAR()).simulate(
            {"nu1": 30, "nu2": 30, "A": [0.4, 0.5, 0.74], "S": np.eye(2)}, 1500, random_seed=0
        )
    )
    assert (
        not short.check(random_seed=0).table.loc[["long memory", "inner product"], "passed"].any()
    )


@quiet
def test_leave_future_out_agrees_with_exact_refits(simulated):
    Y = simulated[:150, :2, :2]
    options = {"draws": 400, "chains": 2, "tune": 200, "random_seed": 0}
    posterior = CBF(BEKK()).sample(Y, **options)
    approximate = posterior.leave_future_out(130, **options)
    exact = posterior.leave_future_out(130, threshold=-np.inf, **options)
    assert exact.pointwise["refit"].all()
    assert approximate.pointwise["refit"].sum() < 4
    assert approximate.elpd == pytest.approx(exact.elpd, abs=0.15 * exact.se)
    first = CBF(BEKK()).sample(Y[:130], random_seed=1).forecast().log_score(Y[130])
    assert exact.pointwise["elpd"][0] == pytest.approx(float(first), abs=0.05)


@quiet
def test_comparison_prefers_the_true_dynamics(simulated):
    models = {"short": CBF(BEKK(1, 0)), "true": CBF(BEKK())}
    posteriors = {
        name: model.laplace(simulated, 200, random_seed=0) for name, model in models.items()
    }
    table = cbf.compare(posteriors, 300, draws=400, random_seed=0)
    assert table.index.tolist() == ["true", "short"]
    assert table["elpd_diff"]["short"] < -2 * table["diff_se"]["short"] < 0
    with pytest.raises(cbf.InputError, match="other data"):
        cbf.compare({**posteriors, "part": CBF(BEKK()).fit(simulated[:99])})


@pytest.mark.parametrize("model", [CBF(HAR()), CAW(BEKK(1, 2))], ids=lambda model: model.name)
def test_the_samplers_c_function_is_the_models_density(model, simulated):
    density = Objective(model.bind(take(simulated, True)).specification(None), jacobian=True)
    from_python = Objective(density.specification, jacobian=True, compiled=True)
    rng, size = np.random.default_rng(0), len(density.start)
    axes, z = rng.normal(0, 0.1, (size, size)), rng.normal(size=size)
    table, _kept = from_python.callback.table(density.start, axes)
    gradient, value = np.empty(size), np.empty(1)

    def call():
        pointers = (np.ctypeslib.as_ctypes(x) for x in (z, gradient, value))
        return callbacks(from_python.callback.signature)[0].ctypes(
            size, *pointers, table.ctypes.data
        )

    expected = density(density.start + axes @ z)
    assert call() == 0
    np.testing.assert_allclose([*value, *gradient], [expected[0], *expected[1] @ axes], rtol=1e-9)
    np.testing.assert_allclose(np.r_[from_python(density.start + axes @ z)], np.r_[expected])
    z[0] = np.nan
    assert call() > 0  # A divergence, which the sampler survives.


@pytest.mark.filterwarnings("ignore::bayescbf.ConvergenceWarning")
def test_deep_trees_are_reported_and_the_warm_up_is_kept(simulated, tmp_path):
    options = {"tune": 30, "max_treedepth": 1, "save_warmup": True, "random_seed": 0}
    cbf.CBF(cbf.BEKK()).sample(simulated, 20, **options).save(tmp_path / "posterior.nc")
    post = cbf.load(tmp_path / "posterior.nc")
    assert post.idata["sample_stats"]["reached_max_treedepth"].mean() > 0.5
    assert any("maximum tree depth" in note for note in post.notes)
    assert post.idata["warmup_posterior"]["nu1"].shape == (4, 30)
    with pytest.raises(cbf.InputError, match="leave_future_out: 'treshold'.*'threshold'"):
        post.leave_future_out(treshold=0.5)


def test_priors_that_pymc_derives_from_others(simulated):
    priors = {
        "persistence": cbf.Prior("LogitNormal", mu=0, sigma=0.01),
        "nu1": cbf.Prior("ChiSquared", nu=20),
    }
    post = cbf.CBF(cbf.BEKK()).laplace(simulated, 400, priors=priors, random_seed=0)
    assert abs(post.persistence.mean() - 0.5) < 0.02
