"""MarketHAR's parts and the baselines, each against a plain version."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

import bayescbf as cbf
from bayescbf.core.covariance import Covariance
from bayescbf.data.panel import Panel
from bayescbf.data.presence import Presence
from bayescbf.evaluation.scorer import measure
from bayescbf.forecast.means import long_only, minimum_variance
from bayescbf.models.market.drivers import Memory, Settings, track
from bayescbf.models.market.means import design, forecast
from bayescbf.models.ragged_filter import RatioLaw


def ew(frame, half_life):
    """The weighted mean over each column's earlier days that are not NaN."""
    own = frame if half_life == 0 else frame.ewm(halflife=half_life, ignore_na=True).mean()
    return own.ffill().shift()


def test_the_drivers_follow_their_definitions(intraday):
    days = Panel.of(intraday)
    found = track(Settings.of(days), Memory(), days)
    days = Presence().per_day(days)
    X, present = days.intervals, pd.DataFrame(days.present)
    v, age = pd.DataFrame(days.variances), present.cumsum() - present
    s = np.sqrt(ew(v, 80)).where(age >= 5)

    def weights(among):
        a = (1 / s).where(among)
        a = a.clip(upper=3 * a.median(axis=1), axis=0).fillna(0)
        a.loc[a.sum(axis=1) == 0] = among * 1.0
        return a.div(a.sum(axis=1), axis=0)

    before = present.shift(fill_value=False)
    f = np.einsum("tki,ti->tk", X, weights(present))
    v_f = pd.Series((f**2).sum(axis=1))
    b = np.sqrt(s.div((weights(before) * s).sum(axis=1), axis=0)).fillna(1)
    u = (v / ew(v, 20)).div((v_f / ew(v_f, 20)).clip(1), axis=0).where(age >= 5, 1)
    w = ((2 + u).mul(ew(v_f, 20).fillna(0) + v_f, axis=0) ** -0.5).where(present)
    cross, square = w * np.einsum("tki,tk->ti", X, f), w.mul(v_f, axis=0)
    gaps = [(age / (age + 2) * (ew(cross, h) / ew(square, h) - b)).fillna(0) for h in (3, 15, 80)]
    E = X - f[..., None] * (b + 0.3 * sum(gaps)).to_numpy()[:, None]
    v_e = pd.DataFrame((E**2).sum(axis=1)).where(present)
    np.testing.assert_allclose(found.variances, v_e, rtol=1e-4)
    Z = E / np.sqrt(0.3 * ew(v_e, 20) + 0.7 * v_e).where(age >= 5).to_numpy()[:, None]
    np.testing.assert_allclose(found.Z, np.nan_to_num(Z), atol=1e-4)

    cap = (25 * ew(v_e, 20)).mul((v_e / ew(v_e, 20)).where(age >= 5).median(axis=1).clip(1), axis=0)
    capped = v_e.clip(upper=cap.where(age >= 5)).where(present)
    ref, z = (
        ew(capped, 80),
        (E.sum(axis=1) / np.sqrt(ew(capped, 20).fillna(0) + v_e / 4)).clip(-3, 3),
    )
    drivers = [np.log((ew(capped, h) / ref + 0.1) / 1.1) for h in (0, 1.5, 5, 20, 500)]
    for j, whole in enumerate([*drivers, ew(z, 1.5), ew(z, 10), -np.log(ref)]):
        common = whole.where(before & (age >= 5)).mean(axis=1)
        own = whole.sub(common, axis=0) / (np.sqrt(1 + age) if j == 7 else 1)
        np.testing.assert_allclose(
            found.drivers.own[5:-1, j], own.where(age >= 5, 0)[5:], atol=1e-4
        )
        if j < 7:
            np.testing.assert_allclose(found.drivers.common[5:-1, j], common[5:], atol=1e-4)


def test_the_likelihood_is_scipys_f_with_a_day_as_one_observation(intraday):
    fit = cbf.MarketHAR().fit(intraday)
    means, total = fit.history.filter.equations, 0.0
    for part, equation in means.first.items():
        data = design(part, means.settings, means.track, means.days.observed)
        drivers = means.track.drivers.at(slice(-1))
        reference = drivers.reference if part == "own" else drivers.market_reference[:, None]
        used, (nu1, nu2) = data.ratios > 0, equation.nu
        scale = (forecast(part, equation, means.settings, drivers)[used] / reference[used]) * (
            1 - 2 / nu2
        )
        total += scipy.stats.f.logpdf(data.ratios[used], nu1, nu2, scale=scale).mean() * (300 - 22)
    c = np.r_[1, -fit.params["beta"]]
    betas = -(c @ means.track.grams[22:].sum(axis=0).reshape(4, 4) @ c) / 2
    assert fit.loglik == pytest.approx(total + betas * 278 / means.track.counted[22:].sum())


def test_both_back_ends_agree_and_fit_is_the_mode(intraday):
    fast, plain = (cbf.MarketHAR().build(intraday, backend=x) for x in ("numba", "graph"))
    rng = np.random.default_rng(0)
    point = {k: x + 0.05 * rng.normal(size=x.shape) for k, x in fast.initial_point().items()}
    for name in ("compile_logp", "compile_dlogp"):
        one, other = (getattr(model, name)(mode="FAST_COMPILE")(point) for model in (fast, plain))
        np.testing.assert_allclose(one, other, rtol=1e-7, atol=1e-7)
    mode = pm.find_MAP(model=plain, progressbar=False, jitter=False, return_inferencedata=True)[
        "posterior"
    ]
    for name, own in cbf.MarketHAR().fit(intraday).params.items():
        np.testing.assert_allclose(own, mode[name][0, 0], rtol=0.02, atol=0.01)


@given(st.integers(0, 1000), st.integers(1, 9), st.floats(-0.9, 3))
def test_a_covariance_is_scored_as_its_matrix_would_be(seed, n, excess):
    rng = np.random.default_rng(seed)
    B, X = (A := rng.normal(size=(n, n + 3))) @ A.T, rng.normal(size=(2, n))
    own, inverse = Covariance(B, excess), np.linalg.inv(B)
    Sigma, Y, w = B + excess / inverse.sum(), X.T @ X, inverse.sum(axis=0) / inverse.sum()
    scores = measure(own, X, rng.random(n) < 0.5, {})
    qlike = np.linalg.slogdet(Sigma).logabsdet + np.trace(np.linalg.solve(Sigma, Y))
    assert scores["qlike"] == pytest.approx(qlike / n)
    assert scores["frobenius"] == pytest.approx(np.linalg.norm(Sigma - Y))
    assert scores["variance_ratio"] == pytest.approx(w @ Y @ w / (w @ Sigma @ w))
    np.testing.assert_allclose(
        scores["long_only_weights"], minimum_variance(Sigma, True), atol=1e-8
    )
    np.testing.assert_allclose(
        long_only(B, np.zeros(n, bool)), scores["long_only_weights"], atol=1e-8
    )


def test_the_law_is_recovered_and_is_that_of_its_matrices():
    rng = np.random.default_rng(0)
    law = RatioLaw.of(rng.f(10, 12, 50_000) * 10 / 12, daily=False)
    assert (law.nu1, law.nu2) == pytest.approx((10, 12), rel=0.25)
    mean, w = np.eye(3) + 1, np.array([1, -2, 0.5])
    ratios = law.matrices(mean, 5000, rng) @ w @ w / (w @ mean @ w)
    assert scipy.stats.kstest(ratios, law.pit).pvalue > 0.01


def test_the_log_score_is_students(daily):
    coming = cbf.MarketHAR().fit(daily[:-1]).forecast()
    Sigma = coming.matrix()
    r = daily[-1, 0].sel(asset=Sigma.index.to_numpy())
    each = [
        scipy.stats.multivariate_t.logpdf(r, shape=Sigma * (1 - 2 / nu), df=nu)
        for nu in 2 + np.geomspace(0.3, 500, 40)
    ]
    assert np.abs(np.array(each) - float(coming.log_score(daily[-1:])[0])).min() < 1e-9


def test_the_baselines_equal_pandas_and_scikit_learn(make):
    from sklearn.covariance import ledoit_wolf

    data = make(200, 8, ragged=False)
    R = data[:, 0].to_numpy()
    found = cbf.LedoitWolf(120).fit(data[:150]).update(data).forecast().matrix()
    np.testing.assert_allclose(found, ledoit_wolf(R[-120:], assume_centered=True)[0])
    products = pd.DataFrame((R[:, None] * R[..., None]).reshape(200, -1))
    found = cbf.EWMA(0.97).fit(data[:150]).update(data).forecast().matrix()
    np.testing.assert_allclose(found.to_numpy().ravel(), products.ewm(alpha=0.03).mean().iloc[-1])
