"""The t-Wishart, the t-Riesz and the F-Riesz."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bayescbf as cbf
from bayescbf.backend.kernels.likelihood import log_density
from bayescbf.backend.kernels.packing import pack, unpack
from bayescbf.distributions.laws import law_named
from tests import reference
from tests.reference import OMEGA

PYTHON = "FAST_COMPILE"
CASES = {
    "t-wishart": (cbf.TWishart, 9.0, 14.0),
    "t-riesz": (cbf.TRiesz, [6.0, 12.0, 9.0], 14.0),
    "f-riesz": (cbf.FRiesz, [8.0, 15.0, 11.0], [22.0, 14.0, 17.0]),
}
each_law = pytest.mark.parametrize("name", CASES)


def draws(law, nu, count):
    half = law.factor(OMEGA) @ law.draw_roots(nu, 3, count, np.random.default_rng(0)).mT
    return half @ half.mT


def density(law, nu, Y):
    return log_density(law.kernel, Y, np.broadcast_to(OMEGA, Y.shape), nu, law.positions(3))


@pytest.mark.parametrize(
    ("kind", "nu2", "limit", "tolerance"),
    [(cbf.FRiesz, 12, 12, 1e-9), (cbf.TRiesz, 1e8, None, 1e-4), (cbf.TWishart, 1e8, None, 1e-4)],
)
def test_special_cases_are_the_papers_laws(kind, nu2, limit, tolerance):
    Y = reference.random_series(4, 3, 0)
    expected = [reference.log_density(day, OMEGA, 7.5, limit) for day in Y]
    np.testing.assert_allclose(
        pm.logp(kind.dist(7.5, nu2, OMEGA), Y).eval(mode=PYTHON), expected, atol=tolerance
    )


@each_law
@pytest.mark.parametrize("order", [(), (2, 0, 1)])
def test_density_and_draws_agree_with_importance_sampling(name, order):
    law, nu = law_named(name, order if name != "t-wishart" else ()), np.r_[*CASES[name][1:]]
    wide = law_named("matrix-f"), np.array([5.0, 7.0])
    proposed = draws(*wide, 200_000)
    weights, own = (
        np.exp(density(law, nu, proposed) - density(*wide, proposed)),
        draws(law, nu, 200_000),
    )
    assert weights.mean() == pytest.approx(1, abs=0.015)
    np.testing.assert_allclose(own.mean(axis=0), OMEGA, rtol=0.01)
    logs = [np.log(Y.diagonal(0, 1, 2)) for Y in (proposed, own)]
    np.testing.assert_allclose(
        np.average(logs[0] ** 2, 0, weights), (logs[1] ** 2).mean(0), rtol=0.03
    )

    w, few = np.array([[1.0, -2.0, 0.5]]), own[:4000]
    ratios, Sigma = few @ w[0] @ w.T / (w @ OMEGA @ w.T), np.broadcast_to(OMEGA, few.shape)
    assert stats.kstest(law.below(ratios, Sigma, w, nu)[:, 0], "uniform").pvalue > 0.005


@each_law
def test_the_pymc_distribution_is_the_same_law(name):
    (kind, *parts), law = CASES[name], law_named(name)
    drawn = pm.draw(kind.dist(*parts, OMEGA, size=3000), random_seed=0, mode=PYTHON)
    np.testing.assert_allclose(drawn.mean(axis=0), OMEGA, rtol=0.06)
    ours, theirs = (
        density(law, np.r_[*parts], Y) for Y in (drawn, draws(law, np.r_[*parts], 3000))
    )
    assert stats.ks_2samp(ours, theirs).pvalue > 0.005
    np.testing.assert_allclose(
        pm.logp(kind.dist(*parts, OMEGA), drawn[:5]).eval(mode=PYTHON), ours[:5]
    )
    with pm.Model() as model:
        kind("Sigma", *parts, OMEGA)
    assert np.isfinite(model.compile_logp(mode=PYTHON)({model.value_vars[0].name: np.zeros(6)}))


@pytest.mark.parametrize("name", ["t-riesz", "f-riesz"])
@pytest.mark.parametrize("n", [1, 2, 5, 8])
def test_the_tiles_suit_any_number_of_assets(name, n):
    rng, kind = np.random.default_rng(n), CASES[name][0]
    Y, Sigma, turn = *(reference.random_series(11, n, seed) for seed in (0, 1)), rng.permutation(n)
    nu1, nu2 = n + 3 + rng.uniform(0, 9, (2, n))
    nu, order = np.r_[nu1, nu2 if name == "f-riesz" else nu2[0]], turn.astype(np.int32)
    kernel, tail = law_named(name).kernel, nu2[turn] if name == "f-riesz" else nu2[0]
    law = kind.dist(nu1[turn], tail, Sigma[:, turn][:, :, turn])
    expected = pm.logp(law, Y[:, turn][:, :, turn]).eval(mode=PYTHON)
    np.testing.assert_allclose(log_density(kernel, Y, Sigma, nu, order), expected, rtol=1e-10)

    def total(means):
        return log_density(kernel, Y, means, nu, order).sum()

    filler = np.broadcast_to(np.eye(n), (8, n, n))
    days, means = (pack(np.r_[stack, filler]) for stack in (Y, Sigma))
    kernel.density(work := np.array([means, means]), 0, days, np.int32(0), np.zeros(11), nu, order)
    step = 1e-6 * reference.random_series(11, n, 2)
    change = (total(Sigma + step) - total(Sigma - step)) / 2
    assert np.vdot(unpack(work[1], n)[:11], step) == pytest.approx(change, rel=1e-6)
