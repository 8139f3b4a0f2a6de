import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayescbf as cbf
from bayescbf import BEKK, CAW, CBF, EWMA, HAR, VARHAR, Factor, LogHARDRD, RandomWalk
from bayescbf.evaluation.accuracy import diebold_mariano
from tests import reference

MODELS = {"cbf": CBF(BEKK()), "caw-har": CAW(HAR()), "drd": LogHARDRD(), "ewma": EWMA()}
SETTINGS = {"window": 200, "horizons": [1, 3], "refit_every": 10}


class WindowMean:
    """A user's own forecaster, with no update method."""

    def __init__(self, fails_on=()):
        self.fails_on = fails_on

    def fit(self, Y):
        if Y["time"][-1] in self.fails_on:
            raise RuntimeError("no luck")
        fitted = WindowMean()
        fitted.mean = Y.mean("time").to_numpy()
        Y[:] = 0  # It may do as it likes with its copy.
        return fitted

    def forecast(self, horizon):
        return [self.mean] * horizon


@pytest.fixture(scope="module")
def serial(simulated):
    return cbf.backtest(simulated, MODELS, **SETTINGS, workers=1, keep_forecasts=True)


@pytest.mark.parametrize(("refit_every", "expanding"), [(1, False), (4, True)])
def test_no_forecast_sees_past_its_origin(simulated, refit_every, expanding):
    models = MODELS | {"var": VARHAR(), "walk": RandomWalk(), "own": WindowMean()}
    models |= {f"factor {name}": Factor(model) for name, model in models.items()}
    Y, changed = simulated[:112], simulated[:112].copy()
    changed[106:] = 9 * reference.random_series(6, 3, 0)
    options = {"expanding": expanding, "keep_forecasts": True, "workers": 1}
    before, after = (
        cbf.backtest(x, models, 100, 2, refit_every, **options).forecasts for x in (Y, changed)
    )
    xr.testing.assert_equal(before.sel(origin=slice(105)), after.sel(origin=slice(105)))
    assert (
        (before.sel(origin=106) != after.sel(origin=106))
        .any(["horizon", "asset", "asset_aux"])
        .all()
    )


def test_forecasts_and_losses_equal_direct_calculations(simulated, serial):
    fit = CBF(BEKK()).fit(simulated[20:220]).update(simulated[220:224])
    forecast = fit.forecast(3)
    H, Y = forecast.mean[2].to_numpy(), simulated[226].to_numpy()
    np.testing.assert_allclose(
        serial.forecasts.sel(model="cbf", horizon=3, origin=223), H, rtol=1e-5
    )
    weights = np.linalg.inv(serial.forecasts.sel(model="cbf", horizon=3, origin=[222, 223])).sum(
        axis=1
    )
    old, new = (w / w.sum() for w in np.asarray(weights))
    expected = {
        "frobenius": np.linalg.norm(H - Y),
        "spectral": np.linalg.norm(H - Y, 2),
        "squared_frobenius": np.linalg.norm(H - Y) ** 2,
        "qlike": np.log(np.linalg.det(H)) + np.trace(np.linalg.solve(H, Y)),
        "portfolio_variance": new @ Y @ new,
        "turnover": abs(new - old).sum(),
    }
    losses = serial.losses.sel(model="cbf", horizon=3, origin=223)
    assert {name: float(losses[name]) for name in expected} == pytest.approx(expected, rel=1e-4)
    density = serial.density.sel(model="cbf")
    assert float(density["log_score"].sel(origin=223)) == pytest.approx(
        float(forecast.log_score(simulated[224])), abs=1e-4
    )
    assert float(density["coverage"].mean()) == pytest.approx(0.9, abs=0.03)


def test_baselines_equal_plain_regressions(simulated):
    def regress(series):
        frame = pd.DataFrame({w: pd.Series(series).rolling(w).mean() for w in (1, 5, 22)}).assign(
            one=1.0
        )
        slopes, squares = np.linalg.lstsq(frame[21:-1], series[22:])[:2]
        return frame.iloc[-1] @ slopes, squares[0] / (len(series) - 26)

    Y = simulated.to_numpy()[:, :2, :2]
    assert VARHAR().fit(Y).forecast().mean[0, 1, 0] == pytest.approx(regress(Y[:, 1, 0])[0])
    variances = [
        np.exp(mean + variance / 2)
        for mean, variance in (regress(np.log(Y[:, i, i])) for i in (0, 1))
    ]
    correlation = regress(Y[:, 1, 0] / np.sqrt(Y[:, 0, 0] * Y[:, 1, 1]))[0]
    assert LogHARDRD().fit(Y).forecast().mean[0, 0, 1] == pytest.approx(
        correlation * np.sqrt(np.prod(variances))
    )
    assert EWMA(0.9).fit(Y).forecast(2).mean[1, 0, 1] == pytest.approx(
        pd.Series(Y[:, 0, 1]).ewm(alpha=0.1).mean().iloc[-1]
    )
    np.testing.assert_array_equal(RandomWalk().fit(Y).forecast(2).mean[1], Y[-1])


@pytest.mark.slow
def test_reference_figures(three):
    """The reference refits the two models every ten days, and the baselines every day."""
    models = cbf.backtest(
        three, {"cbf": CBF(HAR()), "caw": CAW(HAR())}, 800, refit_every=10, workers=1
    )
    baselines = cbf.backtest(three, {"var": VARHAR(), "drd": LogHARDRD()}, 800, workers=1)
    means = [run.losses["frobenius"].mean("origin") for run in (models, baselines)]
    expected = [[1.99, 2.37, 2.67], [1.99, 2.37, 2.68], [2.21, 2.87, 4.04], [1.96, 2.35, 2.63]]
    np.testing.assert_allclose(np.vstack(means), expected, rtol=0.005)
    assert models.losses.sizes["origin"] == 1433
    assert baselines.table()["count", "indefinite"]["var"] > 0


@pytest.mark.parametrize("horizon", [1, 10])
def test_diebold_mariano_has_its_size(horizon):
    noise = np.random.default_rng(0).normal(size=(3000, 2, 700 + horizon))
    errors = np.lib.stride_tricks.sliding_window_view(noise, horizon, axis=-1).sum(axis=-1)
    pvalues = np.array([diebold_mariano(a**2, b**2, horizon)[1] for a, b in errors])
    assert np.mean(pvalues < 0.05) == pytest.approx(0.05, abs=0.015)


def test_comparisons_single_out_a_poor_model(simulated, tmp_path):
    models = {"=cbf_1 & 5%": CBF(BEKK()), "mean": WindowMean(), "twin": WindowMean()}
    run = cbf.backtest(simulated, models, 200, [1], 50, workers=1)
    assert run.diebold_mariano("qlike").loc[("mean", 1), "statistic"] > 3
    assert run.confidence_set(random_seed=0)["included"].tolist() == [True, False, False]
    assert "⋄" in repr(run).splitlines()[3]
    run.write(tmp_path / "table.tex")
    assert r"=cbf\_1 \& 5\% & " in (tmp_path / "table.tex").read_text()
    run.write(tmp_path / "table.csv")
    table = pd.read_csv(tmp_path / "table.csv")
    assert table["model"][0] == "'=cbf_1 & 5%"
    assert table["1-step frobenius"][1] == pytest.approx(float(run.losses["frobenius"][1].mean()))


def test_failed_fits_are_counted_and_left_out_of_comparisons(simulated):
    models = {
        "ewma": EWMA(),
        "flaky": WindowMean(fails_on=(104, 110)),
        "hopeless": CBF(HAR((1, 95))),
    }
    with pytest.warns(cbf.ConvergenceWarning, match="flaky at 104, with RuntimeError: no luck"):
        run = cbf.backtest(simulated[:130], models, 100, 1, workers=1)
    assert run.table()["count", "failed"].tolist() == [0, 2, 30]
    shared = run.losses["frobenius"].sel(model="ewma").drop_sel(origin=[104, 110]).mean()
    assert run.table()["1-step", "frobenius"]["ewma"] == pytest.approx(float(shared))
    assert "28 of 30 origins" in repr(run)


@pytest.mark.filterwarnings("ignore::bayescbf.ConvergenceWarning")
def test_forecasts_from_posteriors_are_seeded(simulated):
    options = {
        "posterior": {"draws": 100, "chains": 1, "tune": 100},
        "random_seed": 1,
        "workers": 1,
    }
    first, again = (
        cbf.backtest(simulated[:306], {"m": CBF(BEKK())}, 300, 1, 3, **options) for _ in range(2)
    )
    point = cbf.backtest(simulated[:306], {"m": CBF(BEKK())}, 300, 1, 3, workers=1)
    xr.testing.assert_equal(first.losses, again.losses)
    xr.testing.assert_allclose(first.density["log_score"], point.density["log_score"], atol=0.2)
    assert not first.losses.equals(point.losses)


def wait_for(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_killed_run_resumes_and_workers_change_nothing(simulated, serial, tmp_path):
    np.save(tmp_path / "Y.npy", simulated)
    folder = tmp_path / "checkpoint"
    program = (
        "import sys, numpy as np; from bayescbf import *\n"
        f"models, settings = {MODELS!r}, {SETTINGS!r}\n"
        "backtest(np.load(sys.argv[1]), models, **settings, workers=2, checkpoint=sys.argv[2])"
    )
    with subprocess.Popen([sys.executable, "-c", program, tmp_path / "Y.npy", folder]) as run:
        wait_for(lambda: len(list(folder.glob("[0-9]*.npz"))) >= 3)
        run.kill()
    kept = {path: path.stat().st_mtime_ns for path in folder.glob("[0-9]*.npz")}
    assert len(kept) < 32
    resumed = cbf.backtest(simulated, MODELS, **SETTINGS, workers=2, checkpoint=folder)
    xr.testing.assert_equal(resumed.losses, serial.losses)
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in kept.items())
    with pytest.raises(cbf.InputError, match="differs in: data"):
        cbf.backtest(simulated * 2, MODELS, **SETTINGS, checkpoint=folder)
    with pytest.raises(cbf.InputError, match="differs in: models, window"):
        cbf.backtest(
            simulated, MODELS | {"ewma": EWMA(0.9)}, **SETTINGS | {"window": 9}, checkpoint=folder
        )


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_a_cluster_gives_the_serial_result_even_if_a_worker_dies(simulated, serial, tmp_path):
    distributed, address = pytest.importorskip("distributed"), tmp_path / "scheduler.json"
    common = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        address,
    ]
    roles = [["scheduler", "--port", "0"], *[["worker", "--nthreads", "1", "--no-nanny"]] * 2]
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *role, *common], stderr=subprocess.DEVNULL)
        for role in roles
    ]

    def kill_one_midway():
        wait_for(lambda: len(list((tmp_path / "run").glob("[0-9]*.npz"))) >= 4)
        os.kill(processes[1].pid, signal.SIGKILL)

    try:
        with distributed.Client(scheduler_file=str(address), timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
            xr.testing.assert_equal(
                cbf.backtest(simulated, MODELS, **SETTINGS, client=client).losses, serial.losses
            )
            (killer := threading.Thread(target=kill_one_midway)).start()
            run = cbf.backtest(
                simulated, MODELS, **SETTINGS, client=client, checkpoint=tmp_path / "run"
            )
            killer.join()
            assert len(client.nthreads()) == 1
        xr.testing.assert_equal(run.losses, serial.losses)
    finally:
        for process in processes:
            process.kill()
            process.wait()
