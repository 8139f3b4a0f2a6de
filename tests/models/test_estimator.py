"""CovarianceEstimator, under scikit-learn's checks and inside skfolio."""

import numpy as np
import pytest
from skfolio.datasets import load_sp500_dataset
from skfolio.model_selection import (
    WalkForward,
    cross_val_predict,
    online_covariance_forecast_evaluation,
)
from skfolio.optimization import MeanRisk
from skfolio.prior import EmpiricalPrior
from sklearn.utils.estimator_checks import parametrize_with_checks

import bayescbf as cbf


@pytest.fixture(scope="module")
def stocks():
    return load_sp500_dataset().iloc[-401:, :8].pct_change()[1:]


@pytest.mark.filterwarnings("ignore::bayescbf.DataWarning")
@parametrize_with_checks([cbf.CovarianceEstimator()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("dated", [True, False])
def test_it_is_the_models_forecast_and_an_asset_that_is_gone_is_nan(stocks, dated):
    X = stocks.copy()
    X.iloc[380:, 2] = np.nan
    X = X if dated else X.to_numpy()
    own = (
        cbf.CovarianceEstimator(days=5)
        .partial_fit(X[:350])
        .partial_fit(X[350:399])
        .partial_fit(X[399:])
    )
    data = cbf.panel(X, "returns")
    expected = cbf.MarketHAR().fit(data[:350]).update(data).forecast(5).return_covariance(5) / 5
    kept = np.arange(8) != 2
    np.testing.assert_allclose(own.covariance_[np.ix_(kept, kept)], expected, rtol=1e-6)
    assert np.isnan(own.covariance_[2]).all()


def test_dates_as_text_and_a_mask_go_by_their_labels(stocks):
    X, own = stocks[:60], cbf.CovarianceEstimator(cbf.EWMA())
    with pytest.raises(cbf.InputError, match="order|oldest"):
        own.fit(X.set_axis(X.index.astype(str))[::-1])
    mask = X.notna().assign(**{X.columns[0]: np.arange(60) < 40})
    assert np.isnan(own.fit(X, active_mask=mask.iloc[:, ::-1]).covariance_[0]).all()


def test_a_short_start_gives_way_to_the_model(stocks):
    with pytest.warns(cbf.DataWarning, match="Ledoit-Wolf stands in"):
        own = cbf.CovarianceEstimator().fit(stocks[:20])
    expected = cbf.CovarianceEstimator().fit(stocks[:35]).covariance_
    np.testing.assert_allclose(own.partial_fit(stocks[20:35]).covariance_, expected)


def test_skfolio_walks_forward_and_evaluates_online(stocks):
    model = MeanRisk(prior_estimator=EmpiricalPrior(None, cbf.CovarianceEstimator()))
    last = cross_val_predict(model, stocks, cv=WalkForward(50, 300))[-1]
    forecast = cbf.MarketHAR().fit(cbf.panel(stocks[50:350], "returns")).forecast()
    np.testing.assert_allclose(last.weights, forecast.minimum_variance(True)[0], atol=2e-3)
    judged = online_covariance_forecast_evaluation(
        cbf.CovarianceEstimator(), stocks, warmup_size=300
    )
    assert 0.7 < np.mean(judged.mahalanobis_calibration_ratio) < 1.4
