"""Each fast way to simulate, against its plain version."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayescbf as cbf
from bayescbf import BEKK, CBF, HAR
from bayescbf.backend.kernels import simulation as log_correlation
from bayescbf.core import filter as filters
from bayescbf.models.distribution_filter import LawFilter
from bayescbf.models.log_correlation.components import weigh, window_means
from bayescbf.models.log_correlation.coordinates import by_eigenvalues, correlations
from bayescbf.models.log_correlation.paths import paths_last
from bayescbf.statistics import bootstrap as rescaling
from bayescbf.support.numerics import quantiles, ranks

seeds = st.integers(0, 10**6)


@given(seeds, st.integers(2, 13), st.floats(0.01, 1.5))
def test_the_map_back_by_products_is_that_by_eigenvalues(seed, n, size):
    gamma = np.random.default_rng(seed).normal(0, size, (11, n * (n - 1) // 2))
    R, x = np.empty((11, n, n)), np.zeros((11, n))
    settled = log_correlation.correlations(gamma, x, 1e-10, R)
    assert settled.all() or size > 0.7
    expected = by_eigenvalues(gamma, np.zeros((11, n)), 1e-12)[0]
    np.testing.assert_allclose(R[settled], expected[settled], atol=1e-8)
    np.testing.assert_allclose(correlations(gamma, n)[0], expected, atol=1e-9)


@given(seeds, st.integers(1, 5), st.sampled_from([1, 11]))
def test_the_variances_follow_their_recursion(seed, n, draws):
    rng, windows = np.random.default_rng(seed), (1, 3, 7)
    past, phi = rng.lognormal(-9, 1, (7, n)), rng.uniform(0, 0.3, (draws, 2, 3))
    levels, pushes = rng.normal(-4, 1, (draws, n)), rng.normal(size=(11, 9, n))

    def run():
        given = past, np.array(windows), phi, levels, paths_last(pushes)
        return log_correlation.variances(*given, out := np.empty((9, n, 16))), out

    failed, found = run()
    assert failed == -1
    for i, path in enumerate(found.transpose(2, 0, 1)[:11]):
        drivers = np.log(window_means(np.vstack([past, path[:-1]]), windows))
        np.testing.assert_allclose(
            np.log(path), weigh(drivers, phi[i % draws]) + levels[i % draws] + pushes[i], atol=1e-7
        )
    pushes[9, 4] = 800
    assert run()[0] == 4


@pytest.mark.parametrize(
    "model",
    [
        CBF(HAR()),
        CBF(BEKK(2, 2)),
        CBF(cbf.ScoreDriven()),
        cbf.VARHAR(),
        cbf.LogHARDRD(),
        cbf.EWMA(),
    ],
    ids=lambda model: model.name,
)
def test_the_bootstraps_kernel_makes_the_plain_paths(model, dated, returns, monkeypatch):
    fit, answers = model.fit(dated, returns=returns), []
    fast = rescaling.resampled
    for module in (filters, rescaling):
        monkeypatch.setattr(module, "resampled", lambda *x: answers.append(fast(*x)) or answers[-1])
    paths = fit.forecast(6, method="bootstrap", draws=13, random_seed=0).predictor.paths
    assert answers
    assert all(answers)
    for module in (filters, rescaling):
        monkeypatch.setattr(module, "resampled", lambda *_: None)
    plain = fit.forecast(6, method="bootstrap", draws=13, random_seed=0).predictor.paths
    np.testing.assert_allclose(paths.Y, plain.Y, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(paths.returns, plain.returns, atol=1e-8)


def test_an_indefinite_mean_is_left_to_the_plain_version():
    shocks = rescaling.Shocks(np.eye(2)[None], None)
    means, chosen = np.array([[[1.0, 2], [2, 1]]] * 2), np.zeros(2, int)
    assert (
        rescaling.resampled(means[:, None], means[:0], shocks, np.eye(2), chosen[:, None]) is None
    )
    np.testing.assert_allclose(
        rescaling.rescale(means, shocks, np.eye(2), chosen)[0][0], [[2, 1], [1, 2]]
    )


@pytest.mark.parametrize(
    "model",
    [CBF(cbf.ScoreDriven("diagonal")), CBF(HAR(asymmetric=True), law="t-riesz")],
    ids=lambda x: x.name,
)
def test_the_laws_kernel_makes_the_plain_paths(model, dated, returns, monkeypatch):
    history = model.fit(dated, returns=returns).history
    own, state, rng = history.filter, history.state, np.random.default_rng
    found = next(own.draw(state, 30, 4, rng(0)))
    falls = own._falls(state, 4, 30, rng(1))  # noqa: SLF001
    marks = iter(falls[1].swapaxes(0, 1) if falls else [None] * 29)

    def follow(states, Y, _):
        d = next(marks)
        return (*own.step(states, Y), *([] if d is None else [Y * d[:, None] * d[..., None]]))

    monkeypatch.setattr(own, "follow_drawn", follow)
    plain = LawFilter.run_roots(own, state, found.roots, found.nu, None)
    np.testing.assert_allclose(
        own.run_roots(state, found.roots, found.nu, rng(1)).Y, plain.Y, rtol=1e-8
    )


@given(seeds)
def test_ranks_undo_the_weighted_quantiles(seed):
    rng = np.random.default_rng(seed)
    values, weights = rng.normal(size=(60, 3)), rng.dirichlet(np.full(60, 5))
    bounds = quantiles(values, np.array([0.05, 0.4, 0.95]), weights).diagonal()
    np.testing.assert_allclose(ranks(values, bounds, weights), [0.05, 0.4, 0.95])
