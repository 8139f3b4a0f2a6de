import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayescbf as cbf
from bayescbf import plots

MODEL = cbf.MarketHAR()
MODELS = [MODEL, cbf.LedoitWolf(100), cbf.EWMA(0.98), cbf.Average([MODEL, cbf.LedoitWolf(100)])]
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)


def matrices(panel):
    X, assets = panel.to_numpy(), panel.indexes["asset"]
    coords = {"time": panel.indexes["time"], "asset": assets, "asset_aux": list(assets)}
    return xr.DataArray(X.mT @ X, coords, list(coords))


halted = pytest.mark.filterwarnings("ignore:These assets are absent on the last day")


@halted
@each_model
def test_a_fit_and_updates_equal_the_backtest_and_survive_saving(model, daily, tmp_path):
    run = cbf.backtest(daily, {"own": model}, 300, (1, 3), 200, keep_forecasts=True, workers=1)
    result = model.fit(daily[:300].dropna("asset", how="all"))
    for start, stop in ((300, 301), (301, 350), (340, 390)):
        result.update(daily[start:stop].dropna("asset", how="all")[..., ::-1]).save(
            tmp_path / "x.nc"
        )
        result = cbf.load(tmp_path / "x.nc")
    coming, kept = result.forecast(3), run.forecasts.sel(model="own", origin=daily.time[389])
    assets = coming.mean.indexes["asset"]
    assert coming.mean["status"].sel(asset="S2") == "halted"
    np.testing.assert_allclose(coming.mean[[0, 2]], kept.sel(asset=assets, asset_aux=assets), 1e-6)
    expected = run.risk["value_at_risk"].sel(model="own", origin=daily.time[389], level=0.05)
    np.testing.assert_allclose(coming.value_at_risk(0.05)[0], expected, 1e-6)


@each_model
def test_later_days_and_later_listings_move_no_earlier_forecast(model, daily):
    def losses(data):
        run = cbf.backtest(data, {"own": model}, 300, 1, 30, workers=1)
        return xr.merge([run.losses, run.density, run.risk]).isel(origin=slice(60))

    changed = daily.drop_sel(asset="S11").copy(deep=True)
    changed[360:] *= 3
    xr.testing.assert_allclose(losses(daily), losses(changed), rtol=1e-5)


@each_model
@pytest.mark.parametrize("kind", ["daily", "intraday"])
def test_units_and_order_change_nothing(model, kind, request):
    data = request.getfixturevalue(kind)
    first = model.fit(data).forecast(8, random_seed=0)
    other = model.fit(data[..., ::-1] / 100).forecast(8, random_seed=0)
    np.testing.assert_allclose(other.mean[:, ::-1, ::-1] * 1e4, first.mean, rtol=2e-4, atol=1e-4)
    book = {"S0": 1, "S4": -1, "S5": 0.3}
    np.testing.assert_allclose(
        100 * other.value_at_risk(0.05, book), first.value_at_risk(0.05, book), 1e-3
    )


def test_new_and_gone_assets(daily):
    with pytest.warns(cbf.DataWarning, match="S11: under five days"):
        coming = MODEL.fit(daily[:360, :, :-1]).update(daily[360:372]).forecast()
    assert list(coming.mean.asset[coming.mean["young"]]) == ["S11"]
    assert coming.variances.min() < coming.variances[0, -1] < coming.variances.max()
    coming = MODEL.fit(daily).forecast()
    for weights in ({"S0": 1, "S2": 1}, np.ones(12)):
        with pytest.raises(cbf.InputError, match="weight on S2, absent"):
            coming.value_at_risk(weights=weights)
    assert coming.volatility({"S0": 1, "S2": 0}) == pytest.approx(coming.matrix().iloc[0, 0] ** 0.5)


def test_matrices_that_are_singular_and_lack_assets_give_the_panels_forecast(intraday):
    returns = intraday.sum("interval", min_count=1).to_pandas()
    result = MODEL.fit(matrices(intraday)[:250], returns=returns).update(
        matrices(intraday), returns=returns
    )
    expected = MODEL.fit(intraday[:250]).update(intraday).forecast(3).mean
    np.testing.assert_allclose(result.forecast(3).mean, expected, rtol=1e-4)


def test_it_beats_the_baselines_and_is_calibrated_on_simulated_data(make):
    models = dict(zip(("ours", "shrunk", "ewma"), MODELS, strict=False))
    run = cbf.backtest(
        make(1100, 30, 4), models, 400, (1, 5), 350, min_age=21, method="simulation", workers=1
    )
    table = run.table()
    for step in ("1-step", "5-step"):
        assert table[step, "qlike"].idxmin() == table[step, "risk"].idxmin() == "ours"
        assert table[step, "bias"]["ours"] == pytest.approx(1, abs=0.1)
        assert table[step, "coverage"]["ours"] == pytest.approx(0.9, abs=0.025)
    assert table["5% risk", "breach_rate"]["ours"] == pytest.approx(0.05, abs=0.02)
    assert "long_only_risk" in run.to_text()


def test_intervals_draws_and_tables(fitted, make):
    coming = fitted.forecast(4, draws=20_000, random_seed=0)
    np.testing.assert_allclose(coming.draws.mean("draw"), coming.mean, rtol=0.1, atol=0.15)
    of_entries = np.diagonal(coming.interval(0.5), axis1=2, axis2=3)
    np.testing.assert_allclose(coming.interval(0.5, "variance"), of_entries, rtol=0.12)
    assert (coming.expected_shortfall() > coming.value_at_risk()).all()
    np.testing.assert_allclose(coming.cumulative().matrix(3), coming.mean[:3].sum("horizon"))
    large = MODEL.fit(make(120, 200)).forecast(2)
    assert large.to_frame()["upper"].count() == 2 * 199
    with pytest.raises(cbf.InputError, match='of="variance"'):
        large.interval()


def test_priors_posterior_checks_and_plots(daily, fitted):
    tight = MODEL.fit(daily, priors={"beta": cbf.Prior("Normal", mu=0.1, sigma=1e-3)})
    np.testing.assert_allclose(tight.params["beta"], 0.1, atol=1e-3)
    posterior = MODEL.sample(daily, random_seed=0, progressbar=False)
    errors = fitted.std_err["market"]
    assert (
        abs(
            posterior.idata["posterior"]["market"].mean(("chain", "draw")) - fitted.params["market"]
        )
        < errors / 2
    ).all()
    np.testing.assert_allclose(
        posterior.forecast().mean, fitted.forecast().mean, rtol=0.15, atol=0.1
    )
    assert "BIC" not in fitted.summary().facts
    with pytest.raises(cbf.InputError, match="composite"):
        cbf.compare({"a": fitted, "b": tight})
    assert fitted.coverage()[0.9].iloc[:-2].mean() == pytest.approx(0.9, abs=0.03)
    checks = fitted.check()
    assert checks.table["passed"]["variance coverage"]
    figures = (
        plots.fan(fitted.forecast(5), daily),
        plots.series(daily, fitted),
        plots.pit(fitted),
        plots.tails(checks),
    )
    assert all(figure.axes for figure in figures)


def spoil(X, case):
    if case in ("one asset", "two assets", "30 days"):
        return X[:30] if case == "30 days" else X[:, : 1 + (case == "two assets")]
    if case == "a constant price":
        X[:, 0] = 0
    elif case == "identical columns":
        X[:, 0] = X[:, 1]
    elif case == "nobody present":
        X[[100, -1]] = np.nan
    else:
        X[-1 if case == "-99% today" else 150, 0] = 100 * np.log(0.01)
    return X


@pytest.mark.parametrize(
    "case",
    [
        "one asset",
        "two assets",
        "30 days",
        "a constant price",
        "identical columns",
        "nobody present",
        "-99%",
        "-99% today",
    ],
)
@pytest.mark.parametrize("raw", [False, True])
def test_awkward_data_get_a_definite_forecast(case, raw, make):
    X = spoil(make(300, 6, ragged=False)[:, 0].to_numpy().copy(), case)
    with warnings.catch_warnings(action="ignore", category=cbf.DataWarning):
        data = (
            xr.DataArray(X[:, None], dims=("time", "interval", "asset"))
            if raw
            else cbf.panel(pd.DataFrame(X), "returns")
        )
        coming = MODEL.fit(data).forecast(10, random_seed=0)
    assert np.linalg.eigvalsh(coming.mean).min() > 0
    assert 0.2 < coming.variances[0, -1] < 50
    with warnings.catch_warnings(action="ignore", category=cbf.ModelWarning):
        assert np.isfinite(coming.interval(of="variance")).all()
        assert np.isfinite(coming.value_at_risk(0.2)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: MODEL.fit(x[:15]), "Too few days"),
        (lambda x: MODEL.fit(0 * x), "No price ever moves"),
        (lambda x: MODEL.fit(cbf.panel(np.ones((30, 1, 5001)), "returns")), "limits are"),
        (lambda x: cbf.CBF(cbf.HAR()).fit(x), "Use MarketHAR"),
        (lambda x: cbf.CBF(cbf.HAR()).fit(matrices(x.fillna(1))), "MarketHAR"),
        (lambda x: cbf.backtest(x, {"cbf": cbf.CBF(cbf.HAR())}, 200), "Use MarketHAR"),
    ],
)
def test_refusals(daily, call, message):
    with pytest.raises(cbf.InputError, match=message):
        call(daily)


def test_weekly_data_get_a_warning(daily):
    with pytest.warns(cbf.ModelWarning, match="meant for days"):
        MODEL.fit(daily.assign_coords(time=pd.date_range("2010-01-01", periods=400, freq="W-FRI")))


def test_a_forecaster_of_ones_own_is_scored_on_a_panel(daily):
    class Own:
        def fit(self, panel):
            return cbf.LedoitWolf(100).fit(panel)

    class Plain:
        def fit(self, panel):
            self.matrix = Own().fit(panel).forecast().matrix()
            self.matrix = self.matrix.reindex(index=panel.asset, columns=panel.asset)
            return self

        def forecast(self, steps):
            return np.array([self.matrix] * steps)

    models = {"ours": cbf.LedoitWolf(100), "own": Own(), "plain": Plain()}
    losses = cbf.backtest(daily, models, 380, 1, 10, workers=1).losses["qlike"]
    np.testing.assert_allclose(losses, [losses[0]] * 3)


def test_a_backtest_on_a_cluster_equals_a_local_one(daily):
    import distributed

    arguments = daily, {"ours": MODEL, "shrunk": MODELS[1]}, 300, 1, 50
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        remote = cbf.backtest(*arguments, client=client)
    xr.testing.assert_allclose(remote.losses, cbf.backtest(*arguments, workers=1).losses)


@halted
def test_the_conditional_mean_is_the_day_befores_forecast(daily):
    early = MODEL.fit(daily[:380])
    expected = early.update(daily[:395]).forecast().variances[0]
    found = early.update(daily).conditional_mean[395]
    np.testing.assert_allclose(found.dropna("asset"), expected.drop_sel(asset="S2"))
