"""Bad prices, weights and returns give the right value at risk, a warning or an error."""

import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayescbf as cbf

quiet = pytest.mark.filterwarnings("ignore::bayescbf.DataWarning", "ignore::bayescbf.ModelWarning")


@quiet
@pytest.mark.parametrize(
    "model", [cbf.CBF(cbf.HAR()), cbf.LogCorrelation((1, 5)), cbf.LogHARDRD()], ids=lambda x: x.name
)
def test_one_bad_price_leaves_the_bootstrap_as_it_was(model, dated, returns):
    spoilt, found = dated.copy(), []
    spoilt[-60, 0, 0] *= 1000
    for Y in (dated, spoilt):
        forecast = model.fit(Y, returns=returns).forecast(10, method="bootstrap", random_seed=0)
        upper = forecast.interval(0.9, "variance")[1, :, 0]
        assert (upper > forecast.mean[:, 0, 0].to_numpy()).all()
        found.append([upper[0], forecast.cumulative().value_at_risk(0.05, [1, 0, 0])[-1]])
    assert (np.divide(found[1], found[0]) > [0.8, 0.85]).all()


def test_the_score_driven_mean_lies_within_its_intervals(data_folder):
    Y = cbf.read(data_folder / "banks6-daily.csv")
    for end in (2060, 2100, 2300):
        fit = cbf.CBF(cbf.ScoreDriven()).fit(Y[end - 800 : end])
        forecast = fit.forecast(10, method="bootstrap", draws=500, random_seed=0)
        assert (
            forecast.interval(0.9, "variance")[1] > forecast.mean.values.diagonal(0, 1, 2)
        ).all()


def test_one_asset_jumping_is_suspect_and_a_crash_is_not(dow10):
    calm = dow10.sel(time=slice("2005", "2006"))
    for model in (cbf.EWMA(), cbf.Factor(cbf.EWMA(), 2)):
        fit, tick = model.fit(calm[:-1]), calm[-1:].copy()
        tick[0, 2, 2] *= 1000
        with pytest.warns(cbf.DataWarning, match="variances of IBM jump"):
            fit.update(tick)
        crash = dow10.sel(time=["2008-10-10"]).assign_coords(time=tick["time"])
        assert len(fit.update(crash).history.days) == len(calm)


def test_an_asset_is_nan_before_its_listing_and_models_name_it():
    time = pd.date_range("2024-01-01", periods=24 * 60, freq="h")
    steps = np.random.default_rng(0).normal(0, 0.003, (len(time), 3))
    prices = pd.DataFrame(np.exp(steps.cumsum(0)), time, ["OLD", "MID", "NEW"])
    sources = {name: prices[name][24 * 40 * (name == "NEW") :] for name in prices}
    with pytest.warns(cbf.DataWarning, match="No trades for NEW"):
        Y, R = cbf.realized_covariance(sources, "1h", returns=True, first_bar=True)
    assert Y[:40, 2].isnull().all()
    assert R["NEW"][:40].isna().all()
    assert Y[40:].notnull().all()
    for data in (Y, Y.fillna(0)):
        with pytest.raises(cbf.InputError, match=r"NEW \(from 2024-02-10"):
            cbf.Factor(cbf.EWMA(), 1).fit(data)


def test_no_note_on_prices_is_folded_away():
    time = pd.date_range("2024-01-01", periods=24 * 3, freq="h")
    prices = pd.DataFrame(np.random.default_rng(0).uniform(99, 100, (72, 12)), time).add_prefix("A")
    prices.iloc[30:] /= 2
    with pytest.warns(cbf.DataWarning, match="split") as said:
        cbf.realized_covariance(prices, "1h")
    assert all(f"of {name} changes" in str(said[0].message) for name in prices)


@pytest.fixture
def risk(run, dated, returns):
    names = ["7203", "0700", "Z"]
    fit = cbf.EWMA().fit(
        dated.assign_coords(asset=names, asset_aux=names), returns=returns.to_numpy()
    )
    fit.save("model.nc")

    def by_file(text, status=0):
        Path("w.csv").write_text(text)
        said = run("forecast model.nc --horizon 1 --weights w.csv --json", status)
        return said if status else said["risk"][0]["value_at_risk"]

    by_file.python = lambda weights: float(fit.forecast().value_at_risk(0.01, weights)[0])
    return by_file


@pytest.mark.parametrize(
    "text",
    [
        "7203,-70%\n0700,20%\nZ,10%",
        "ticker,weight\n7203,(0.7)\nZ,0.1\n0700,0.2",
        "My book\n\nticker;name;weight\n7203;Cars;-0,7\n0700;Games;0,2\nZ;Other;0,1",
        ",0\nZ,0.1\n7203,-0.7\n0700,0.2",
        "date,Z,7203,0700\n2024-01-02,0.1,-0.7,0.2",
        "0700,7203,Z\n0.2,(70%),0.1",
        "weight\n-0.7\n0.2\n0.1",
        "-0.7,0.2,0.1",
        ",0\n0,-0.7\n1,0.2\n2,0.1",
    ],
)
def test_weights_as_people_write_them(risk, text):
    assert risk(text) == pytest.approx(risk.python([-0.7, 0.2, 0.1]))


@pytest.mark.parametrize("cell", ["", "#REF!", "n/a", "0.7x", "seventy"])
@pytest.mark.parametrize(
    "form", ["7203,{}\n0700,0.2\nZ,0.1", "7203,0700,Z\n{},0.2,0.1", "{}\n0.2\n0.1"]
)
def test_a_broken_first_weight_is_refused(risk, cell, form):
    assert "w.csv" in risk(form.format(cell), 1)


def test_a_misspelt_first_asset_is_no_header(risk):
    assert "7230" in risk("7230,0.7\n0700,0.2\nZ,0.1", 1)


def test_labels_are_matched_wherever_weights_go(risk):
    expected = risk.python([0.4, 0, 0.6])
    assert risk.python({7203: 0.4, "Z": 0.6}) == expected
    assert risk.python(xr.DataArray([0.6, 0, 0.4], {"name": ["Z", "0700", "7203"]})) == expected
    with pytest.raises(cbf.InputError, match="named twice"):
        risk.python(pd.Series([0.4, 0.6], [7203, "7203"]))
    members = {"a": cbf.EWMA(), "b": cbf.RandomWalk()}
    assert cbf.Average(members, pd.Series({"b": 1, "a": 3})).weights == (0.75, 0.25)


@pytest.fixture(scope="module")
def daily():
    time = pd.bdate_range("2010-01-01", "2016-12-30")
    return pd.DataFrame(np.random.default_rng(0).normal(size=(len(time), 2)), time, ["A", "B"])


@pytest.mark.parametrize(("method", "rule"), [("weekly", "W-SUN"), ("monthly", "ME")])
def test_returns_are_matched_by_their_period(daily, method, rule):
    prices = np.exp(daily.cumsum() / 100)
    Y, R = cbf.realized_covariance(prices, method=method, returns=True)
    Y, R = Y[1:], R[1:]
    fit = cbf.EWMA().fit(Y[:-1], returns=daily.resample(rule).sum())  # Labelled by the calendar.
    with pytest.warns(cbf.DataWarning, match="were summed"):
        np.testing.assert_allclose(
            fit.update(Y[-1:], returns=daily).history.days.returns, R, atol=1e-9
        )
    with pytest.raises(cbf.InputError, match="lack 1 of"), pytest.warns(cbf.DataWarning):
        fit.update(Y[-1:], returns=daily[:-2])


@pytest.mark.filterwarnings("ignore:There is a gap")
def test_returns_that_change_their_unit_are_noticed(dow10, dow10_returns):
    Y, R = dow10[:500, :4, :4], dow10_returns.iloc[:500, :4]
    for day in (100, 250, 497):
        with pytest.warns(cbf.DataWarning, match="other units"):
            cbf.EWMA().fit(Y, returns=pd.concat([R[:day], R[day:] / 100]))
    for day in range(400, 420):
        with pytest.warns(cbf.DataWarning, match="other units"):
            cbf.EWMA().fit(Y[:day], returns=R).update(Y[day : day + 1], returns=R / 100)
    result = cbf.EWMA().fit(Y[:100], returns=R)
    for day in range(100, 500):  # And no false alarm.
        result = result.update(Y[day : day + 1], returns=R)


@pytest.mark.parametrize("shift", [-1, 1])
def test_returns_shifted_by_a_day_are_noticed(dow10, dow10_returns, shift):
    with pytest.warns(cbf.DataWarning, match=rf"shift\({-shift}\)"):
        cbf.EWMA().fit(dow10[1:-1], returns=dow10_returns.shift(shift))


def test_a_vendors_code_is_no_return(dated, returns):
    coded = returns.copy()
    coded.iloc[550, 1] = -99.99
    with pytest.raises(cbf.InputError, match="-99.99, a vendor's code"):
        cbf.EWMA().fit(dated, returns=coded)
    with pytest.raises(cbf.InputError, match="-99.99, a vendor's code"):
        cbf.EWMA().fit(dated[:550], returns=coded).update(dated[550], returns=coded.iloc[550])
    in_points = (100 * returns).mask(coded == -99.99, -99.99)
    assert cbf.EWMA().fit(dated, returns=in_points).history.days.returns[550, 1] == -99.99


@quiet
def test_a_backtest_prints_anywhere_and_knows_no_breach_of_a_missing_day(
    dated, returns, monkeypatch
):
    Y = cbf.fill_missing(dated.where(dated["time"] != dated["time"][550]))
    models = {"a": cbf.EWMA(), "b": cbf.RandomWalk()}
    run = cbf.backtest(Y, models, 500, 1, 100, returns=returns, workers=1)
    assert run.risk["breach"].isnull().sum("origin").min() == 1
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(run, flush=True)
    assert b"+, *, #: worse than a" in console.buffer.getvalue()


def test_a_horizon_beyond_the_origins_still_gives_the_table(run):
    Path("plan.toml").write_text('[models.a]\nfamily = "ewma"\n[models.b]\nfamily = "random-walk"')
    assert "40-step" in run(
        "backtest Y.csv plan.toml --window 538 --horizons 40 --workers 1 -o t.csv"
    )
