import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, special, stats

import bayescbf as cbf
from bayescbf.distributions.bessel import log_bessel_k
from bayescbf.inference.objective import Objective
from bayescbf.io.inputs import take
from bayescbf.models.log_correlation import coordinates
from bayescbf.models.log_correlation.components import Shocks
from bayescbf.models.log_correlation.parameters import Layout
from tests import reference

MODEL = cbf.LogCorrelation((1, 5))
TRUTH = {
    "phi": [[0.4, 0.5], [0.2, 0.5], [0.3, 0.4], [0.2, 0.4], [0.1, 0.3]],
    "scale": 0.3,
    "shape": 5,
    "skew": [0.1, -0.03],
    "sigma": 0.1,
    "nu": 9,
    "S": 0.6 * np.eye(4) + 0.4,
}


@pytest.fixture(scope="module")
def own():
    return MODEL.simulate(TRUTH, 1500, burn=50, random_seed=0)


def test_reference_values(dow10, three):
    fit = cbf.LogCorrelation().fit(dow10)
    assert cbf.LogCorrelation().fit(three).loglik == pytest.approx(-2208.586, abs=0.05)
    assert fit.loglik == pytest.approx(31131.323, abs=0.05)
    expected = [
        [0.423, 0.398, 0.005, 0.137],
        [0.187, 0.281, 0.280, 0.178],
        [0.237, 0.414, 0.147, 0.119],
        [0.091, 0.239, 0.349, 0.170],
        [-0.001, 0.038, 0.162, 0.587],
    ]
    np.testing.assert_allclose(fit.params["phi"], expected, atol=0.01)
    assert "half-life" in str(fit.summary())


def test_out_of_sample_it_holds_and_beats_the_baseline(dow10):
    models = {"log": cbf.LogCorrelation(), "drd": cbf.LogHARDRD()}
    run = cbf.backtest(dow10, models, 800, 1, 100, workers=1)
    assert 0.87 < run.density["coverage"][0].mean() < 0.93
    losses = run.table(["stein", "frobenius"])["1-step"]
    assert (losses.loc["log"] < losses.loc["drd"]).all()


@given(n=st.integers(2, 7), rho=st.sampled_from([0.0, 0.5, 0.999]), seed=st.integers(0, 99))
def test_coordinates_survive_a_round_trip(n, rho, seed):
    noise = reference.random_series(1, n, seed)
    R = rho + (1 - rho) * coordinates.rescaled(noise, 1 / noise.diagonal(0, 1, 2))
    gamma = coordinates.log_correlations(R)
    np.testing.assert_allclose(gamma[0], linalg.logm(R[0])[np.tril_indices(n, -1)], atol=1e-8)
    np.testing.assert_allclose(coordinates.correlations(gamma, n)[0], R, atol=1e-10)
    np.testing.assert_allclose(
        coordinates.merge(*coordinates.split(gamma, n), n), gamma, atol=1e-12
    )


@pytest.mark.parametrize("n", [1, 2, 3, 5])
def test_the_jacobian_equals_differences(n):
    def entries(z):
        return coordinates.rescaled(coordinates.correlations(z[n:], n)[0], np.exp(z[:n]))[
            np.tril_indices(n)
        ]

    Y = reference.random_series(1, n, n)
    z = np.r_[np.log(Y[0].diagonal()), coordinates.log_correlations(Y)[0]]
    expected = np.linalg.slogdet(reference.numerical_gradient(entries, z, 1e-4)).logabsdet
    assert coordinates.log_jacobian(Y)[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("order", [0, 0.5, 1, 2, 10.5, 60.5])
def test_the_bessel_function_equals_scipys(order):
    z = np.geomspace(0.05, 500, 40)
    np.testing.assert_allclose(
        log_bessel_k(order, z)[0], np.log(special.kve(order, z)) - z, atol=1e-9
    )


def test_one_shock_is_scipys_normal_inverse_gaussian():
    shocks, law = Shocks(Layout((1,), 1), np.array([[0.5]])), np.array([0.9, 4.0, 0.3])
    spread, e = 0.9 * np.sqrt(0.5), np.linspace(-3, 4, 30)[:, None]
    b = 0.3 * 2 / spread
    scipys = stats.norminvgauss(np.hypot(4, b), b, -0.3, 2 * spread)
    np.testing.assert_allclose(shocks.log_density(law, e, 0), scipys.logpdf(e[:, 0]), rtol=1e-9)
    np.testing.assert_allclose(shocks.below(law, e), scipys.cdf(e), atol=1e-6)
    drawn = shocks.draw_e(law[None], 200_000, np.random.default_rng(0))[0]
    assert stats.kstest(shocks.below(law, drawn)[:, 0], "uniform").pvalue > 0.01
    assert np.exp(shocks.log_mean(law)[0]) == pytest.approx(np.exp(drawn).mean(), rel=0.01)


def test_joint_shocks_are_a_normal_mixture():
    C0, law = reference.random_series(1, 3, 0)[0], np.array([0.8, 3.0, 0.2, -0.1])
    e, b = np.array([0.5, -1.0, 0.3]), np.array([0.2, 0.2, -0.1])

    def given_W(W):
        normal = stats.multivariate_normal(b * (W - 1), W * 0.64 * C0)
        return normal.pdf(e) * stats.invgauss.pdf(W, 1 / 3, scale=3)

    found = Shocks(Layout((1,), 2), C0).log_density(law, e[None], 0)[0]
    assert found == pytest.approx(np.log(integrate.quad(given_W, 0, 50)[0]), abs=1e-7)


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_back_ends_agree_with_each_other_and_the_filter(own, n):
    sample = MODEL.bind(take(own[:120, :n, :n], True))
    fast, plain = (Objective(sample.specification("flat", k), False) for k in ("numba", "graph"))
    x = fast.start + 0.003 * np.sin(range(len(fast.start)))
    for ours, theirs in zip(fast(x), plain(x), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-7)
    run = sample.filter(sample.parameters(fast.expand(x)[0]).flattened())
    whole = run.log_density(run.start, sample.days) + coordinates.log_jacobian(sample.days.Y)
    assert fast(x)[0] == pytest.approx(whole.sum(), rel=1e-10)


def test_simulated_parameters_are_recovered_and_nothing_warns(own):
    fit = MODEL.fit(own)
    table, truth = fit.coefficients(), MODEL.fix(own, TRUTH).coefficients()["estimate"]
    assert (abs(table["estimate"] - truth) < 3.5 * table["std err"]).drop("scale").all()
    assert (abs(fit.coverage([0.9]) - 0.9) < 0.03).all(axis=None)
    assert fit.check(replications=100).table["passed"].all()
    assert fit.forecast(2, random_seed=0).interval(0.9, "variance").shape == (2, 2, 4)


def test_the_posterior_is_near_the_fit(own):
    posterior, fit = MODEL.sample(own, random_seed=0), MODEL.fit(own).coefficients()
    table = posterior.coefficients()
    assert (abs(table["estimate"] - fit["estimate"]) < 0.7 * fit["std err"]).all()
    np.testing.assert_allclose(table["std err"], fit["std err"], rtol=0.25)
    xr.testing.assert_allclose(
        posterior.forecast(2).mean, MODEL.fit(own).forecast(2).mean, rtol=0.02
    )


@pytest.mark.slow
def test_the_prior_leaves_room_for_high_persistence(own):
    prior = MODEL.sample_prior(own[:100], 1000, paths=2, random_seed=0)
    assert 0.12 < (prior["latent"]["persistence"] > 0.9).mean() < 0.26


def test_what_cannot_work_is_named(own):
    with pytest.warns(cbf.ModelWarning, match="'variance, common' is explosive"):
        MODEL.fix(own, TRUTH | {"phi": [[0.6, 0.5], *TRUTH["phi"][1:]]})
    with pytest.warns(cbf.ModelWarning, match="has no mean"):
        heavy = MODEL.fix(own, TRUTH | {"shape": 0.1})
    with pytest.raises(cbf.InputError, match="has no mean"):
        heavy.forecast()
    flat = own.copy()
    flat[7] = 1 + 1e-11 * np.eye(4)
    with pytest.raises(cbf.InputError, match=r"day 7.*too near singular"):
        MODEL.fit(flat)


def test_a_regressor_drives_the_next_day(own):
    x = np.random.default_rng(0).normal(size=len(own))
    fit = MODEL.fit(own * np.exp(0.3 * np.roll(x, 1))[:, None, None], exog=x)
    assert fit.params["beta"].item() == pytest.approx(0.3, abs=0.04)
    with pytest.warns(cbf.ModelWarning, match="held at their last values"):
        fit.forecast(2)
    calm, wild = (fit.forecast(2, exog=[value]).mean for value in (0.0, 2.0))
    xr.testing.assert_equal(calm[0], wild[0])
    np.testing.assert_allclose(wild[1] / calm[1], np.exp(2 * fit.params["beta"].item() / x.std()))


def test_an_average_mixes_its_members(simulated):
    members = {"cbf": cbf.CBF(cbf.HAR()), "log": MODEL}
    both = cbf.Average(members, {"cbf": 3, "log": 1}).fit(simulated[:-1]).forecast(random_seed=0)
    each = [model.fit(simulated[:-1]).forecast(random_seed=0) for model in members.values()]
    xr.testing.assert_allclose(both.mean, 0.75 * each[0].mean + 0.25 * each[1].mean)
    scores = [float(own.log_score(simulated[-1])) for own in (*each, both)]
    assert scores[2] == pytest.approx(special.logsumexp(scores[:2], b=[0.75, 0.25]))


def test_a_member_that_also_runs_alone_is_fitted_once(simulated, monkeypatch):
    fits, estimate = [], cbf.EWMA.estimate
    monkeypatch.setattr(cbf.EWMA, "estimate", lambda *x: fits.append(1) or estimate(*x))
    models = {"alone": cbf.EWMA(), "both": cbf.Average([cbf.EWMA(), cbf.RandomWalk()])}
    cbf.backtest(simulated, models, 500, 1, 50, workers=1)
    assert len(fits) == 2
