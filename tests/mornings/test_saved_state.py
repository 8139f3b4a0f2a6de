"""A saved state spares the filter's run, and is never trusted beyond its data."""

import numpy as np
import pandas as pd
import pytest

import bayescbf as cbf
from bayescbf.results.archive import Archive
from bayescbf.results.saved_state import GROUP

pytestmark = pytest.mark.filterwarnings("ignore::bayescbf.DataWarning")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    returns = rng.normal(size=(220, 12)) + rng.normal(size=(220, 1))
    returns[:, 1] = returns[:, 0] + 0.05 * returns[:, 1]
    returns[rng.random(returns.shape) < 0.02] = np.nan
    returns[:150, -1] = np.nan
    return cbf.panel(pd.DataFrame(returns, pd.bdate_range("2020-01-01", periods=220)), "returns")


def figures(result):
    forecast = result.forecast(3, draws=2000, random_seed=0)
    covariance = forecast.return_covariance(3).to_numpy().ravel()
    return np.r_[covariance, forecast.value_at_risk(0.05), forecast.interval(0.9, "volatility")[1]]


@pytest.mark.parametrize(
    "days", [range(145, 163), pytest.param(range(120, 220), marks=pytest.mark.slow)]
)
def test_mornings_through_a_file_equal_those_in_memory(data, tmp_path, days):
    kept = cbf.MarketHAR().fit(data[: days.start, :, :-1])
    kept.save(tmp_path / "a.nc")
    for day in days:
        kept = kept.update(data[day : day + 1])
        loaded = cbf.load(tmp_path / "a.nc")
        assert loaded.history.known is not None
        loaded.update(data[day : day + 1]).save(tmp_path / "a.nc")
    np.testing.assert_allclose(figures(cbf.load(tmp_path / "a.nc")), figures(kept), rtol=1e-10)


@pytest.mark.parametrize(
    ("group", "name"), [(GROUP, "contents"), ("observed_data", "Y"), ("estimate", "beta")]
)
def test_a_state_that_does_not_match_is_found_again(data, tmp_path, group, name):
    cbf.MarketHAR().fit(data).save(tmp_path / "a.nc")
    archive = Archive.read(tmp_path / "a.nc")
    archive.groups[group][name].to_numpy().flat[-2] += 1
    archive.write(tmp_path / "a.nc")
    assert cbf.load(tmp_path / "a.nc").history.known is None


def test_a_morning_does_not_grow_the_file(data, tmp_path):
    cbf.MarketHAR().fit(data[:200]).save(tmp_path / "a.nc")
    cbf.load(tmp_path / "a.nc").save(tmp_path / "b.nc")
    before, after = (Archive.read(tmp_path / name).groups[GROUP] for name in ("a.nc", "b.nc"))
    assert after.sizes["byte"] == before.sizes["byte"]


def test_the_state_of_other_code_is_found_again(data, tmp_path, monkeypatch):
    result = cbf.MarketHAR().fit(data)
    result.save(tmp_path / "a.nc")
    monkeypatch.setattr("bayescbf.results.saved_state._code_digest", lambda: "another")
    loaded = cbf.load(tmp_path / "a.nc")
    assert loaded.history.known is None
    np.testing.assert_allclose(figures(loaded), figures(result), rtol=1e-10)
