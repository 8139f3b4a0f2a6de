"""Parents, the target, absent returns and serial correlation, each against a plain version."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayescbf.core.covariance import Covariance
from bayescbf.models.market.correlations import Correlations
from bayescbf.models.market.drivers import decays
from bayescbf.risk.past_returns import Standardized
from bayescbf.risk.serial import SerialCorrelation
from bayescbf.statistics.replicas import Regressions, Replicas, pairwise_correlations


def correlations(seed, n):
    rng = np.random.default_rng(seed)
    return np.corrcoef(
        rng.normal(size=(n, 4)) @ rng.normal(size=(4, 60)) + rng.normal(size=(n, 60))
    )


def plain_target(C, days):
    """Try every candidate by least squares, and substitute row by row."""

    def regress(child, parents):
        slopes = np.linalg.solve(C[np.ix_(parents, parents)], C[parents, child])
        return slopes, 1 - slopes @ C[parents, child]

    order, T = list(np.argsort(-np.square(C).sum(axis=1))), np.eye(len(C))
    for rank, child in enumerate(order):
        parents, left = [], 1.0
        while len(parents) < min(5, rank):
            tried = {j: regress(child, [*parents, j])[1] for j in order[:rank] if j not in parents}
            best = min(tried, key=tried.get)
            if days * np.log(left / tried[best]) < 20:
                break
            parents, left = [*parents, best], tried[best]
        if parents:
            slopes = regress(child, parents)[0]
            row = slopes @ T[parents]
            T[child], T[:, child] = row, row
            T[child, child] = slopes @ row[parents] + left
    return T


@given(st.integers(0, 1000), st.integers(3, 12), st.sampled_from([30, 300, 3000]))
def test_parents_are_chosen_forward_and_substituted(seed, n, days):
    C = correlations(seed, n)
    regressions = Regressions.select(C, days)
    T = regressions.substitute(np.eye(n))
    np.testing.assert_allclose(T, plain_target(C, days), atol=1e-9)
    np.testing.assert_allclose(regressions.precision() @ T, np.eye(n), atol=1e-9)


def test_the_correlations_are_shrunk_toward_the_parents_matrix():
    rng, n, count = np.random.default_rng(0), 7, 200
    counted = np.ones((count, n), bool)
    counted[:25, -1] = False
    Z = rng.multivariate_normal(np.zeros(n), correlations(0, n), (count, 2)) * counted[:, None]
    rates = decays((30, 250))
    sums = Correlations().after(Z[:25, :, :-1], counted[:25, :-1], counted[:25, :-1], rates)
    sums = sums.after(Z[25:], counted[25:], counted[25:], rates)
    C, weights = 0, 0
    for share, rate in zip((0.25, 0.75), rates, strict=True):
        w = rate ** np.arange(count)[::-1]
        S = np.einsum("t,tki,tkj->ij", w, Z, Z) + np.diag(0.5 * w @ ~counted)
        C = C + share * S / np.sqrt(np.outer(S.diagonal(), S.diagonal()))
        weights = weights + share * w / w.sum()
    days = 2 / (weights @ weights)
    alpha, T = days / (days + 5 * n), plain_target(C, days)
    R = alpha * C + (1 - alpha) * T / np.sqrt(np.outer(T.diagonal(), T.diagonal()))
    d, loadings = rng.uniform(1, 2, n), rng.normal(size=n)
    np.testing.assert_allclose(
        sums.retargeted(np.arange(n), count, rates, 2).covariance(np.arange(n), d, loadings),
        np.outer(loadings, loadings) + np.outer(d, d) * R,
    )


def test_pairs_are_correlated_over_their_shared_days():
    rng = np.random.default_rng(0)
    X, known = rng.normal(size=(50, 3)), rng.random((50, 3)) < 0.7
    a, b = X[known[:, 0] & known[:, 2]][:, [0, 2]].T
    C = pairwise_correlations(X[:, None], 1.0 * known)
    assert C[0, 2] == C[2, 0] == pytest.approx(a @ b / np.sqrt((a @ a) * (b @ b)))


def test_a_spreads_variance_is_three_weighted_means_that_fade_to_the_slowest():
    rng = np.random.default_rng(0)
    parent, noise = rng.normal(size=(2, 400)) * [[1], [0.05]]
    X = np.column_stack([parent, 2 * parent + noise * np.linspace(1, 2, 400)])
    forecasts = np.tile([1.0, 4.0], (400, 1))
    calm = 1 / ((forecasts + X**2 / 2) / np.mean(X**2, axis=0)).mean(axis=1)
    age = np.arange(400)[::-1]
    w = calm * 0.5 ** (age / 120)
    slope = (w * parent) @ X[:, 1] / (w @ parent**2)
    squares = (X[:, 1] - slope * parent) ** 2
    pairs = ((3, 1), (20, calm), (80, calm))
    means = [np.average(squares, weights=x * 0.5 ** (age / h)) for h, x in pairs]
    replicas, hedge = Replicas.find(X[:, None], forecasts, np.arange(2)), np.array([-slope, 1])
    for step, mean in ((1, np.mean(means)), (2000, means[-1])):
        Sigma = replicas.at_step(np.arange(2), step).substitute(np.diag([9.0, 1.0]))
        assert Sigma[0, 1] == pytest.approx(9 * slope)
        assert hedge @ Sigma @ hedge == pytest.approx(mean * (1 + 2 * (w @ w) / w.sum() ** 2))


def completed(z, is_spanning, C):
    past, filled = Standardized.of(np.arange(len(z)), z, is_spanning), z.copy()
    filled[:, past.with_gaps] = past.completed(Covariance(C).inverse_correlations)
    return filled


def test_absent_returns_are_draws_given_the_others():
    C, rng = correlations(3, 5), np.random.default_rng(0)
    z = rng.multivariate_normal(np.zeros(5), C, 20_000)
    gappy = np.where(rng.random(z.shape) < [0, 0.2, 0.5, 0.5, 0.9], np.nan, z)
    filled = completed(gappy, np.zeros(z.shape, bool), 7 * C)
    np.testing.assert_array_equal(filled[np.isfinite(gappy)], z[np.isfinite(gappy)])
    np.testing.assert_allclose(np.cov(filled.T), C, atol=0.06)


def test_the_move_across_a_gap_is_shared_among_its_days():
    z = np.random.default_rng(0).normal(size=(30, 2))
    z[10:12, 1], spanning = np.nan, np.zeros(z.shape, bool)
    spanning[12, 1] = True
    filled = completed(z, spanning, np.eye(2))
    assert filled[10:13, 1].sum() == pytest.approx(z[12, 1] * 3**0.5)
    np.testing.assert_array_equal(np.delete(filled, [10, 11, 12], 0), np.delete(z, [10, 11, 12], 0))


def variance_of_ten_days(z, weights):
    U, V = SerialCorrelation.of(z).factors(np.ones(z.shape[1]), 10)
    return 10 * np.var(z @ (weights + U @ weights @ V))


def test_a_late_answer_and_noise_that_reverts_give_a_moving_averages_variance():
    rng = np.random.default_rng(0)
    news, z = rng.normal(size=3001), rng.normal(size=(3000, 14))
    late = 0.6 * z[:, :2] + 0.8 * np.column_stack([news[1:], news[:-1]])
    assert variance_of_ten_days(late, np.array([1, -1])) == pytest.approx(20 - 18 * 0.64, rel=0.15)
    z[:, 1] = z[:, 0] + 0.05 * np.diff(news)  # This direction is beyond the leading ten.
    spread = np.eye(14)[0] - np.eye(14)[1]
    assert 0.8 < variance_of_ten_days(z, spread) / (2 * 0.05**2) < 2


def test_independent_days_keep_no_direction():
    draws = np.random.default_rng(0).standard_t(5, (20, 600, 30)) * 0.6**0.5
    assert sum(len(SerialCorrelation.of(z).autocorrelations) for z in draws) == 0
