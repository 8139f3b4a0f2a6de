"""The tests of a value at risk over several days, on simulated losses."""

import numpy as np
import pytest
import xarray as xr

from bayescbf.evaluation.accuracy import kupiec, overlapping_tests, risk_table
from tools.honesty import garch_losses, rejections

DAYS = 10
ORIGINS = 400
LEVEL = 0.05


@pytest.fixture(scope="module")
def runs():
    return garch_losses(ORIGINS, DAYS, 400, np.random.default_rng(0))


def test_a_right_bound_is_rejected_at_the_tests_level(runs):
    np.testing.assert_allclose(rejections(runs, LEVEL, DAYS, 1), 0.05, atol=0.03)
    breaches = runs[:50] > np.quantile(runs, 1 - LEVEL)
    assert np.mean([kupiec(row, LEVEL) < 0.05 for row in breaches]) > 0.2  # The one-day test.


def test_a_bound_that_is_too_low_is_rejected(runs):
    assert rejections(runs[:100], LEVEL, DAYS, 0.5).min() > 0.85


def test_breaches_that_outlast_the_overlap_are_clusters():
    losses = 2.0 * (np.abs(np.arange(ORIGINS) - 200) < 18)
    pvalues = overlapping_tests(losses, np.ones(ORIGINS), np.full(ORIGINS, 2.0), LEVEL, DAYS)
    assert pvalues.clusters < 0.05 < pvalues.rate


def test_the_table_tests_every_origin_and_leaves_too_few_untested():
    losses = xr.DataArray(2.0 * (np.arange(ORIGINS) % 5 == 0), dims="origin")
    bounds = xr.ones_like(losses).expand_dims(model=["low"], level=[LEVEL])
    risk = xr.Dataset({"value_at_risk": bounds, "expected_shortfall": 2 * bounds})
    risk = risk.assign({"return": -losses, "breach": losses > bounds})
    assert risk_table(risk, DAYS).filter(like="_p").max(axis=None) < 0.01
    assert risk_table(risk.isel(origin=slice(15)), DAYS).filter(like="_p").isna().all(axis=None)
