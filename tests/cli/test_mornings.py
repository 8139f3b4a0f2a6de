"""The daily job, and days that are missing."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayescbf as cbf
from bayescbf import CBF, HAR

quiet = pytest.mark.filterwarnings("ignore::bayescbf.DataWarning")
KILLED = (
    "import os, h5py, bayescbf.cli as cli\n"
    "h5py.Dataset.__setitem__ = lambda *_: os._exit(9)\n"
    "cli.main(['update', 'model.nc', 'master.csv'])"
)


def blanked(Y, seed=0):
    """Blank 3% of the days whole, and 3% for one asset."""
    rng, values = np.random.default_rng(seed), Y.to_numpy().copy()
    whole, partly = rng.permutation(np.arange(1, len(Y)))[: 2 * round(0.03 * len(Y))].reshape(2, -1)
    assets = rng.integers(Y.shape[1], size=len(partly))
    values[whole] = values[partly, assets] = values[partly, :, assets] = np.nan
    return Y.copy(data=values)


def test_sixty_mornings(run, dated):
    Y = dated[:361].drop_isel(time=320).copy()  # A holiday.
    cbf.write(Y[:300], "master.csv")
    run("fit master.csv --dynamics har --save model.nc")
    for day in range(301, 361):
        if day == 340:
            Y[335] *= 1.1
        cbf.write(Y[:day], "master.csv")
        cbf.write(Y[day - 1 : day, ::-1, ::-1], "today.csv")
        before = Path("model.nc").read_bytes()
        if day == 330:
            assert (
                subprocess.run([sys.executable, "-c", KILLED], capture_output=True).returncode == 9
            )
            assert Path("model.nc").read_bytes() == before
        if day == 340:
            message = run("update model.nc master.csv", 1)
            assert f"{Y.indexes['time'][335]:%Y-%m-%d}" in message
            assert "--refit" in message
        words = "master.csv --refit" if day == 340 else "master.csv" if day % 2 else "today.csv"
        assert run(f"update model.nc {words} --json")["added"] == 1
        if day in (310, 340):
            after = Path("model.nc").read_bytes()
            assert run(f"update model.nc {words} --json")["added"] == 0
            assert Path("model.nc").read_bytes() == after
    record, refit = run("forecast model.nc --horizon 3 --seed 0 --json"), CBF(HAR()).fit(Y[:340])
    expected = refit.model.fix(Y, refit.params, presample=refit.params["S"]).forecast(
        3, random_seed=0
    )
    np.testing.assert_allclose(
        pd.DataFrame(record["forecast"])[["mean", "lower", "upper"]], expected.to_frame(), rtol=1e-9
    )
    assert record["as_of"] == f"{Y.indexes['time'][-1]:%Y-%m-%d}"


@pytest.mark.parametrize("flags", ["--dynamics har", "--family log-correlation"])
def test_a_morning_needs_no_pymc(run, flags):
    run(f"fit Y.csv {flags} --end 590 --save model.nc")
    for words in ("update model.nc Y.csv", "forecast model.nc"):
        command = [sys.executable, "-X", "importtime", "-m", "bayescbf", *words.split()]
        assert (
            "pytensor"
            not in subprocess.run(command, capture_output=True, text=True, check=True).stderr
        )


def test_repeated_updates_keep_every_file(run, dated):
    for name, part in (("a", dated[:500]), ("b", dated[500:550]), ("c", dated[550:])):
        cbf.write(part, f"{name}.csv")
    run("forecast a.csv --update c.csv --update b.csv --save all.nc")
    xr.testing.assert_equal(cbf.load("all.nc").Y, dated)


def test_a_gap_and_other_units_are_warned_of(dated):
    fit = cbf.EWMA().fit(dated[:500])
    with pytest.warns(cbf.DataWarning, match="There is a gap"):
        fit.update(dated[505:])
    for factor, text in ((252, "factor of 252"), (1e-4, "factor of 1/10,000")):
        with pytest.warns(cbf.DataWarning, match=text):
            fit.update(factor * dated[500:501])


@pytest.mark.parametrize("name", ["dow10-daily.csv", "banks6-daily.csv"])
def test_crises_and_holidays_raise_no_alarm(data_folder, name):
    Y = cbf.read(data_folder / name)
    result = cbf.EWMA().fit(Y[:1850])
    for day in range(1850, 2120):  # They hold October 2008, or March 2020.
        result = result.update(Y[day : day + 1])
    assert len(result.Y) == 2120


@quiet
def test_filling_keeps_what_was_seen_and_looks_only_back(dated):
    holes = blanked(dated)
    filled = cbf.fill_missing(holes)
    xr.testing.assert_equal(filled.where(holes.notnull()).drop_vars("filled"), holes)
    assert filled["filled"].sum() == 36
    assert np.linalg.eigvalsh(filled).min() > 0
    xr.testing.assert_equal(cbf.fill_missing(holes[:300]), filled[:300])
    with pytest.raises(cbf.InputError, match="X runs from 2020-01-15.*--start 2020-01-15"):
        cbf.fill_missing(
            dated.where((dated["asset"] != "X") | (dated["time"] >= dated["time"][10]))
        )


@quiet
@pytest.mark.parametrize(
    "name", ["Y.csv", "Y.npz", "Y.mat", "Y.nc", "Y.parquet", "long.csv", "stacked.csv"]
)
def test_the_marks_survive_a_file(dated, tmp_path, name):
    filled, layout = cbf.fill_missing(blanked(dated[:100])), name.partition(".")[0]
    cbf.write(filled, tmp_path / name, layout=None if layout == "Y" else layout)
    xr.testing.assert_equal(cbf.read(tmp_path / name), filled)


@quiet
@pytest.mark.parametrize("model", [CBF(HAR()), cbf.LogCorrelation((1, 5))], ids=lambda x: x.name)
def test_a_filled_day_is_no_evidence(model, dated, tmp_path):
    marked = dated.assign_coords(filled=("time", np.arange(600) == 599))
    wild = marked.copy()
    wild[-1] *= 50
    first, second = model.fit(marked), model.fit(wild)
    assert second.loglik == pytest.approx(first.loglik)
    assert len(second.pit()) == 599
    assert second.forecast().mean[0, 0, 0] > 2 * first.forecast().mean[0, 0, 0]
    second.save(tmp_path / "fit.nc")
    assert cbf.load(tmp_path / "fit.nc").summary().facts["Filled days, not counted"] == "1"


@quiet
def test_filling_ten_stocks_costs_under_two_percent(dow10):
    models = {"cbf": CBF(HAR()), "log": cbf.LogCorrelation()}
    holes, whole = (
        cbf.backtest(Y, models, 800, 1, 100, workers=1).losses["stein"]
        for Y in (cbf.fill_missing(blanked(dow10)), dow10)
    )
    assert 0.04 < holes.isnull().mean() < 0.08
    assert (
        abs(holes.mean("origin") / whole.where(holes.notnull()).mean("origin") - 1) < 0.02
    ).all()
