"""Users who go on in PyMC and ArviZ get what those promise."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import bayescbf as cbf
from bayescbf import BEKK, CBF, HAR, Prior
from bayescbf.inference.cross_validation import trusted_k

pytestmark = pytest.mark.filterwarnings("ignore::bayescbf.ConvergenceWarning")
PYTHON = {"mode": "FAST_COMPILE"}
each_family = pytest.mark.parametrize(
    "model", [CBF(BEKK()), cbf.LogCorrelation((1, 5))], ids=lambda model: model.name
)


def log_likelihood(built, point):
    return float(built.compile_logp([built["Y"]], **PYTHON)(point))


@each_family
def test_observe_set_data_and_do_reach_the_fast_back_end(model, simulated):
    Y, other = simulated[:60], simulated[60:120].to_numpy()
    found = []
    for backend in ("numba", "graph"):
        built = model.build(Y, backend=backend)
        point = {
            x.name: 0.01 + np.zeros(shape)
            for x, shape in zip(built.value_vars, shapes(built), strict=True)
        }
        values = [log_likelihood(x, point) for x in (built, pm.observe(built, {"Y": other}))]
        name, value = (
            ("A", 0.3 * np.eye(3)[None])
            if isinstance(model, CBF)
            else ("phi", np.full((4, 2), 0.2))
        )
        values.append(log_likelihood(pm.do(built, {name: value}), point))
        pm.set_data({"days": other}, model=built)
        found.append([*values, log_likelihood(built, point)])
    np.testing.assert_allclose(*found, rtol=1e-9)
    assert found[0][1] == pytest.approx(found[0][3])
    assert len(set(found[0][:3])) == 3


@pytest.mark.parametrize(
    "model",
    [
        CBF(HAR()),
        CBF(BEKK(1, 0)),
        CBF(BEKK(2, 1, structure="scalar"), False),
        CBF(HAR(), law="f-riesz"),
    ],
    ids=lambda model: model.name,
)
def test_pymc_finds_a_start_for_any_number_of_terms(model, simulated):
    built = model.build(simulated[:60])
    assert np.isfinite(built.compile_logp(**PYTHON)(built.initial_point()))


def shapes(built):
    with pytensor.config.change_flags(**PYTHON):
        return [value.shape for value in built.initial_point().values()]


@each_family
def test_pymcs_functions_use_the_posterior(model, simulated):
    posterior, built = model.laplace(simulated, 100, random_seed=0), model.build(simulated)
    few, options = (
        posterior.idata.isel(draw=slice(6)),
        {"model": built, "progressbar": False, "compile_kwargs": PYTHON},
    )
    ours, theirs = posterior.log_likelihood(), pm.compute_log_likelihood(few.copy(), **options)
    np.testing.assert_allclose(
        theirs["log_likelihood"]["Y"], ours["log_likelihood"]["Y"][:, :6], rtol=1e-8
    )
    for name, own in pm.stats.compute_log_prior(few.copy(), **options)["log_prior"].items():
        np.testing.assert_allclose(own, ours["log_prior"][name][:, :6])
    drawn = pm.sample_posterior_predictive(few, random_seed=0, **options)["posterior_predictive"][
        "Y"
    ]
    spread = [np.log(Y[..., 0, 0]).diff("time").std() for Y in (drawn, simulated)]
    assert float(spread[0]) == pytest.approx(float(spread[1]), rel=0.1)
    np.testing.assert_allclose(
        np.log(drawn[0, :, :, 0, 0]).diff("time").std("time"), spread[1], rtol=0.2
    )


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # Inside ArviZ.
def test_arviz_summarises_the_free_numbers_and_tests_the_priors(posterior):
    table = az.summary(posterior.free, round_to="none")
    assert table.notna().all(axis=None)
    np.testing.assert_allclose(table["mean"], posterior.coefficients()["estimate"])
    assert "persistence" in posterior.idata["posterior"]
    tree = posterior.log_likelihood()
    np.testing.assert_allclose(
        tree["log_prior"]["nu1"],
        stats.lognorm.logpdf(tree["posterior"]["nu1"], 1.5, scale=np.exp(3.5)),
    )
    assert az.psense(tree, var_names=["nu1"])["nu1"] < 0.05


@pytest.mark.parametrize("stop", [5, 30])
@pytest.mark.slow
def test_an_interrupt_under_pymcs_sampler_gives_no_posterior(simulated, stop):
    def interrupt(trace, draw):
        if draw.draw_idx == stop:
            raise KeyboardInterrupt

    options = {
        "chains": 1,
        "cores": 1,
        "progressbar": False,
        "compile_kwargs": PYTHON,
        "max_treedepth": 2,
    }
    with pytensor.config.change_flags(**PYTHON), pytest.raises(KeyboardInterrupt):
        CBF(BEKK()).sample(
            simulated[:40], 40, tune=15, nuts_sampler="pymc", callback=interrupt, **options
        )


@each_family
def test_single_precision_changes_nothing(model, simulated, monkeypatch):
    expected = model.fit(simulated).loglik
    monkeypatch.setattr("bayescbf.backend.compilation.functions._made", {})
    with pytensor.config.change_flags(floatX="float32"):
        assert model.fit(simulated).loglik == pytest.approx(expected)


def test_the_prior_says_the_same_of_one_asset_among_ten():
    Y = np.tile(0.5 + 0.5 * np.eye(10), (60, 1, 1))
    prior = CBF(HAR()).sample_prior(Y, 3000, paths=1, random_seed=0)["latent"]["persistence"]
    assert (prior > 0.9).mean() == pytest.approx(stats.beta(2, 1).sf(0.9), abs=0.06)


@pytest.mark.parametrize(
    ("model", "name", "prior", "bounds"),
    [
        (CBF(BEKK()), "persistence", Prior("Uniform", lower=0.5, upper=0.9), (0.5, 0.9)),
        (CBF(BEKK()), "persistence", pm.Uniform.dist(0.93, 1), (0.93, 1)),
        (CBF(BEKK(1, 1, 2)), "tilt", Prior("HalfNormal", sigma=0.3), (0, 9)),
    ],
)
def test_bounded_priors_work(simulated, model, name, prior, bounds):
    options = {"priors": {name: prior}, "random_seed": 0}
    posterior = model.sample(simulated, 300, chains=2, **options)
    assert posterior.divergences < 6
    for result in (posterior, model.laplace(simulated, 300, **options)):
        drawn = result.idata["latent"][name]
        assert bounds[0] <= drawn.min() < drawn.max() <= bounds[1]


def test_a_check_passes_inside_the_range_that_it_shows(simulated):
    fit = cbf.CAW(BEKK()).fit(simulated[:200])
    tables = [fit.check(random_seed=seed).table for seed in range(4)]
    for table in tables:
        assert table["passed"].equals(table["observed"].between(table["low"], table["high"]))
        assert (table["passed"] == tables[0]["passed"])[
            table["certain"] & tables[0]["certain"]
        ].all()
    assert fit.check().table.equals(fit.check().table)


def test_few_draws_are_trusted_less(simulated):
    options = {"draws": 100, "random_seed": 0}
    days = CBF(BEKK()).laplace(simulated[:150], **options).leave_future_out(80, **options).pointwise
    assert days["pareto_k"].max() <= trusted_k(100) == 0.5
    assert days["refit"].sum() > 1
