import inspect
import json
import subprocess
import sys
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import bayescbf as cbf
from bayescbf import BEKK, CAW, CBF, HAR
from tests.reference import OMEGA, TRUTH

FORMATS = Path(__file__).parent.parent / "formats"


def describe(result):
    return f"{result.summary()} {result.forecast(2, random_seed=1).interval().values.tolist()}"


@pytest.mark.filterwarnings(
    "ignore::bayescbf.ConvergenceWarning", "ignore:The model's own distribution"
)
def test_results_are_the_same_in_a_new_process(tmp_path, simulated, fit, posterior):
    dated = simulated.assign_coords(time=pd.bdate_range("2020-01-01", periods=len(simulated)))
    weeks = simulated.assign_coords(
        time=[f"week {i}" for i in range(600)], asset=[7, 8, 9], asset_aux=[7, 8, 9]
    )
    results = [
        fit,
        posterior,
        CAW(HAR(structure="full"), False)
        .fit(dated[:500], presample=OMEGA, sandwich=True)
        .update(dated[500:]),
        CBF(BEKK(1, 2, 2)).laplace(weeks, 100, priors="pooled", random_seed=0),
        CBF(BEKK()).fix(simulated, TRUTH),
        cbf.Factor(CBF(BEKK()), 2, "paper").fit(dated),
    ]
    for i, result in enumerate(results):
        result.save(tmp_path / f"{i}.nc")
    program = f"import sys, bayescbf as cbf\n{inspect.getsource(describe)}"
    program += "for path in sys.argv[1:]: print(ascii(describe(cbf.load(path))))"
    paths = [str(tmp_path / f"{i}.nc") for i in range(len(results))]
    printed = subprocess.run(
        [sys.executable, "-c", program, *paths], capture_output=True, text=True, check=True
    )
    assert printed.stdout.splitlines() == [ascii(describe(result)) for result in results]
    assert cbf.load(paths[3]).priors == results[3].priors
    xr.testing.assert_equal(cbf.load(paths[1]).idata, posterior.idata)


def test_arviz_opens_the_file(tmp_path, posterior):
    posterior.save(tmp_path / "p.nc")
    with az.from_netcdf(tmp_path / "p.nc") as tree:
        assert az.summary(tree, var_names="nu1")["mean"].astype(float).item() == pytest.approx(
            20, abs=3
        )


def test_an_unstorable_prior_is_named_and_the_draws_kept(tmp_path, simulated):
    posterior = CBF(BEKK()).laplace(
        simulated, 2000, priors={"nu1": pm.Gamma.dist(2, 0.1)}, random_seed=0
    )
    with pytest.warns(cbf.ModelWarning, match="prior of nu1, .*Gamma"):
        posterior.save(tmp_path / "p.nc")
    loaded = cbf.load(tmp_path / "p.nc")
    assert describe(loaded) == describe(posterior)
    with pytest.raises(cbf.InputError, match="could not hold the prior of nu1"):
        loaded.leave_future_out()


@pytest.mark.parametrize("name", ["fit", "posterior", "factor"])
def test_files_of_format_1_open(name):
    expected = json.loads((FORMATS / "1" / "expected.json").read_text())[name]
    result = cbf.load(FORMATS / "1" / f"{name}.nc")
    assert result.model.name == expected["model"]
    np.testing.assert_allclose(result.forecast(3).mean, expected["forecast"], rtol=1e-10)
    assert expected["model"] in str(result.summary())


@pytest.mark.parametrize("name", ["average", "posterior", "factor"])
def test_files_of_format_2_open(name):
    expected = json.loads((FORMATS / "2" / "expected.json").read_text())[name]
    result = cbf.load(FORMATS / "2" / f"{name}.nc")
    assert result.model.name == expected["model"]
    np.testing.assert_allclose(result.forecast(3).mean, expected["forecast"], rtol=1e-8)
    np.testing.assert_allclose(result.forecast().value_at_risk(0.05), expected["risk"], rtol=0.15)


def test_a_killed_save_leaves_the_older_file_whole(tmp_path, fit):
    fit.save(path := tmp_path / "fit.nc")
    before = path.read_bytes()
    program = (
        "import os, sys, h5py, bayescbf as cbf\n"
        "result = cbf.load(sys.argv[1])\n"
        "h5py.Dataset.__setitem__ = lambda *_: os._exit(9)\n"
        "result.save(sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", program, path]).returncode == 9
    assert path.read_bytes() == before


def test_unusable_files_get_clear_errors(tmp_path, fit, simulated):
    def attempt(change, message):
        fit.save(path)
        change()
        with pytest.raises(cbf.InputError, match=message):
            cbf.load(path)

    def set_attribute(name, change):
        with h5py.File(path, "r+") as file:
            file.attrs[name] = change(file.attrs[name])

    def flip_a_data_byte():
        with h5py.File(path) as file:
            at = file["observed_data/Y"].id.get_chunk_info(0).byte_offset + 100
        raw = bytearray(path.read_bytes())
        raw[at] ^= 1
        path.write_bytes(raw)

    path = tmp_path / "fit.nc"
    attempt(lambda: path.write_bytes(path.read_bytes()[:5000]), "truncated")
    attempt(lambda: path.write_text("time,x"), "not a saved result")
    attempt(flip_a_data_byte, "damaged")
    attempt(lambda: cbf.write(simulated, path), "not written by result.save")
    attempt(lambda: set_attribute("bayescbf_format", lambda _: 99), "Upgrade bayescbf")
    attempt(
        lambda: set_attribute("bayescbf_result", lambda text: text.replace('"q": 1', '"q": 4')),
        "changed",
    )
    attempt(path.unlink, "no file")


@pytest.mark.parametrize("name", ["market", "average", "mode"])
def test_files_of_format_3_open(name):
    expected = json.loads((FORMATS / "3" / "expected.json").read_text())[name]
    result = cbf.load(FORMATS / "3" / f"{name}.nc")
    assert result.model.name == expected["model"]
    # MarketHAR's shrinkage and every value at risk have been corrected since.
    tolerance = 1e-6 if name == "mode" else 0.3
    np.testing.assert_allclose(result.forecast().mean, expected["forecast"], atol=tolerance)
    np.testing.assert_allclose(result.forecast().value_at_risk(0.05), expected["risk"], rtol=0.15)
    with xr.open_datatree(FORMATS / "3" / f"{name}.nc") as file:
        stored = [node["Y"] for node in file.subtree if "Y" in node]
        np.testing.assert_array_equal(result.Y, stored[0])


@pytest.mark.filterwarnings("ignore::bayescbf.DataWarning")
def test_a_panel_of_format_3_takes_new_days():
    result = cbf.load(FORMATS / "3" / "market.nc")
    new = result.Y[-2:].assign_coords(time=pd.bdate_range("2020-08-12", periods=2))
    assert str(result.update(new).forecast().as_of).startswith("2020-08-13")


@pytest.mark.filterwarnings("ignore::bayescbf.DataWarning")
def test_files_of_format_4_open_and_continue_from_their_closes():
    expected = json.loads((FORMATS / "4" / "expected.json").read_text())["market"]
    result = cbf.load(FORMATS / "4" / "market.nc")
    np.testing.assert_allclose(result.forecast().mean, expected["forecast"], rtol=1e-6)
    closes = pd.Series(expected["closes"], name=pd.Timestamp(expected["next_day"]))
    later = result.update(1.01 * closes.to_frame().T)
    np.testing.assert_allclose(later.Y[-1, 0], 100 * np.log(1.01))
