"""A covariance in parts, and days that are solved together, give what dense matrices give."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayescbf as cbf
from bayescbf.backend.kernels.drivers import _median
from bayescbf.backend.kernels.jit import kernel
from bayescbf.models.market import filter as market_filter
from bayescbf.models.market import solving
from bayescbf.models.market.covariance import FactorCovariance
from bayescbf.models.market.sums import Sums

pytestmark = pytest.mark.filterwarnings("ignore::bayescbf.DataWarning")


@pytest.fixture(scope="module")
def data(make):
    """A replica of a replica, a parent that halts, holidays, and assets that come and go."""
    panel = make(330, 64)
    values = panel.to_numpy().copy()
    noise = np.random.default_rng(1).normal(size=(2, *values.shape[:2]))
    values[..., 10] = values[..., 11] - 0.5 * values[..., 12] + 0.05 * noise[0]
    values[..., 13] = 2 * values[..., 10] + 0.02 * noise[1]
    values[200:203, :, [10, 11]] = np.nan
    values[::41, :, 20:23] = np.nan
    values[::97, :, 30:50] = np.nan
    return cbf.panel(panel.copy(data=values), "returns")


def in_parts(monkeypatch):
    monkeypatch.setattr(market_filter, "_MANY_ASSETS", 0)
    monkeypatch.setattr(market_filter, "_ASSETS_PER_SYSTEM", 0)
    monkeypatch.setattr("bayescbf.risk.distribution._ASSETS_PER_PRODUCT", 0)
    monkeypatch.setattr("bayescbf.statistics.replicas._LANCZOS_FROM", 0)


def figures(data):
    forecast = cbf.MarketHAR().fit(data[:-45]).update(data[-45:]).forecast(5, draws=2000)
    return np.concatenate(
        [
            forecast.risk(days=5).contributions["volatility"],
            forecast.variances.to_numpy().ravel(),
            forecast.matrix().to_numpy().ravel(),
            forecast.value_at_risk(0.05)[:1],
        ]
    )


@pytest.mark.parametrize("iterations", [60, 1], ids=["converged", "factorized instead"])
def test_days_solved_together_give_the_same_forecast(data, monkeypatch, iterations):
    expected = figures(data)
    in_parts(monkeypatch)
    monkeypatch.setattr(solving, "_MOST_ITERATIONS", iterations)
    solved = []

    def counted(requests):
        solving.solve_together(requests)
        solved.extend(bool(day.solutions) for day, _ in requests)

    monkeypatch.setattr(market_filter, "solve_together", counted)
    np.testing.assert_allclose(figures(data), expected, rtol=1e-8, atol=1e-10)
    assert len(solved) > 150
    assert set(solved) == {iterations > 1}


def test_a_covariance_in_parts_is_its_matrix(data, monkeypatch):
    in_parts(monkeypatch)
    state = cbf.MarketHAR().fit(data).history.state
    whole = state.outlook.make(3)
    assert isinstance(whole, FactorCovariance)
    assert len(whole.parts.replicas.children) >= 2
    matrix = state.outlook.make(3).matrix
    for absent in ([], [0, 30], whole.parts.replicas.parents[0, :1]):
        marks = ~np.isin(np.arange(len(matrix)), absent)
        covariance = state.outlook.make(3).among(marks)
        expected = matrix[marks][:, marks]
        X = np.random.default_rng(0).normal(size=(2, len(expected)))
        np.testing.assert_allclose(covariance.times(X), X @ expected, rtol=1e-9)
        np.testing.assert_allclose(covariance.diagonal, expected.diagonal())
        assert covariance.logdet == pytest.approx(np.linalg.slogdet(expected).logabsdet)
        assert covariance.distance(X) == pytest.approx(np.trace(np.linalg.solve(expected, X.T @ X)))


def test_the_risk_of_many_assets_needs_no_dense_covariance(data, monkeypatch):
    in_parts(monkeypatch)
    forecast = cbf.MarketHAR().fit(data).forecast(5, draws=2000)
    monkeypatch.setattr(FactorCovariance, "base", property(lambda _: pytest.fail("It was made.")))
    assert forecast.risk(days=5).volatility > forecast.risk().volatility


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 6), min_size=1, max_size=8), st.integers(1, 40))
def test_sums_are_the_same_in_any_pieces(lengths, n):
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(sum(lengths), 1, n))
    decays = np.array([0.9, 0.99])
    sums = Sums()
    for piece in np.split(Z, np.cumsum(lengths)[:-1]):
        sums = sums.after(piece, np.ones((len(piece), n), bool), decays)
    for matrix, decay in zip(sums.folded().matrices, decays, strict=True):
        weights = decay ** np.arange(len(Z))[::-1]
        np.testing.assert_allclose(matrix, Z[:, 0].T * weights @ Z[:, 0], atol=1e-12)


@kernel
def median(values, count):
    return _median(values, count)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 9), min_size=1, max_size=30))
def test_the_kernels_median_is_numpys(values):
    assert median(np.array(values, float), len(values)) == np.median(values)


@pytest.mark.parametrize("of", ["returns", "prices"])
def test_too_many_assets_are_refused_before_any_is_converted(of, monkeypatch):
    names = [f"S{i}" for i in range(5001)]
    table = pd.DataFrame(np.full((3, 5001), 1.5), pd.bdate_range("2020", periods=3), names)
    monkeypatch.setattr(pd.Series, "reset_index", lambda *_, **__: pytest.fail("It was read."))
    with pytest.raises(cbf.InputError, match="5001 asset.*the limits are"):
        cbf.panel(table, of)
