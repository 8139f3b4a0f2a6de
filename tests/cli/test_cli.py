import io
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayescbf as cbf
from bayescbf.models.model_file import ModelFile
from bayescbf.models.registry import build_model
from bayescbf.paper.montecarlo import Design
from tests.realized.test_realized import OMEGA, simulate_trades

ROOT = Path(__file__).parent.parent.parent
pytestmark = pytest.mark.filterwarnings("default::UserWarning")


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "bayescbf", "--help"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "backtest" in printed.stdout
    assert "numpy" not in printed.stderr


def test_fit_from_flags_or_a_file(run, simulated, fit):
    assert run("fit Y.csv") == f"{fit.summary()}\n"
    Path("m.toml").write_bytes('Family = "CAW"\r\ndynamics = "har"\r\n'.encode("utf-16"))
    record = run("fit Y.csv --model m.toml --windows 1,4 --no-targeting --only Z,X --json")
    expected = cbf.CAW(cbf.HAR((1, 4)), False).fit(simulated[:, [2, 0], [2, 0]])
    assert (record["model"], record["assets"]) == (expected.model.name, ["Z", "X"])
    np.testing.assert_allclose(record["params"]["A"], expected.params["A"])
    assert "factor diagonal VT-CBF-HAR" in run("fit Y.csv -m vt-cbf --dynamics har --rank 2")
    assert run("select Y.csv --p 1 --q 0,1 --json")["best"] == fit.model.name


def test_saved_results_come_back(run, simulated):
    cbf.write(simulated[:590], "early.csv")
    cbf.write(simulated[590:], "late.csv")
    Path("m.toml").write_text("[sample]\ndraws = 300")
    Path("tight.toml").write_text(
        '[priors.nu1]\ndistribution = "LogNormal"\nmu = 3.4\nsigma = 0.001'
    )
    record = run("sample early.csv -m m.toml --seed 1 --save a.nc --json")
    assert record["facts"]["Chains x draws"] == "4 x 300"
    record = run("sample early.csv -m tight.toml --laplace --draws 300 --seed 1 --json")
    assert record["tables"]["Posterior"][6]["mean"] == pytest.approx(np.exp(3.4), rel=0.002)
    run("forecast a.nc --update late.csv --horizon 3 --seed 2 -o f.csv --plot f.png")
    expected = cbf.load("a.nc").update(simulated[590:]).forecast(3, random_seed=2).to_frame()
    written = pd.read_csv("f.csv", index_col=[0, 1, 2])
    pd.testing.assert_frame_equal(written, expected.assign(as_of=599))
    assert Path("f.png").read_bytes().startswith(b"\x89PNG")
    assert len(run("check a.nc --seed 1 --plots plots --json")["checks"]) == 8
    assert len(list(Path("plots").iterdir())) == 3
    run("sample early.csv --q 0 --laplace --draws 300 --seed 1 --save b.nc")
    assert run("compare b.nc a.nc --start 400 --seed 1 --json")["table"][0]["model"] == "a.nc"
    assert "has its model" in run("forecast a.nc --q 2", 1)
    assert "--only would have no effect" in run("forecast a.nc --only X", 1)


def test_an_output_has_the_format_of_its_suffix(run):
    run("fit Y.csv -o fit.tex")
    assert Path("fit.tex").read_text().startswith(r"\begin{tabular}")
    run("fit Y.csv --family caw -o caw.nc")
    run("fit Y.csv --law f-riesz --order Z,X,Y -o riesz.nc")
    assert cbf.load("riesz.nc").model.order == (2, 0, 1)
    assert "nu2[Z]" in run("compare caw.nc riesz.nc --estimates -o both.csv")
    assert pd.read_csv("both.csv", index_col=0).loc["parameters", "caw estimate"] == 13
    assert run("compare caw.nc riesz.nc --test --json")["df"] == 5


def test_data_commands(run, simulated):
    run("convert Y.csv Y.mat")
    run("convert Y.mat long.parquet --to-layout long")
    xr.testing.assert_equal(cbf.read("long.parquet"), simulated)
    cbf.write(simulated.where(simulated["time"] != 7), "gap.npz")
    assert "7: entry (X, X) is missing" in run("inspect gap.npz")
    assert run("inspect gap.npz --json")["bad_days"] == [7]
    assert "On day 7" in run("fit gap.npz", 1)
    (trades := simulate_trades(OMEGA, 2, 0.02, 0)).to_csv("trades.csv", index=False)
    printed = pd.read_csv(
        io.StringIO(run("realize trades.csv --method kernel --hours 10:00-15:00"))
    )
    xr.testing.assert_allclose(
        cbf.read(printed),
        cbf.realized_covariance(trades, method="kernel", hours=("10:00", "15:00")),
    )
    run("simulate table1 --days 50 --seed 3 -o s.npy")
    expected = cbf.CBF(cbf.BEKK(), False).simulate(
        ModelFile.read("table1").params, 50, random_seed=3
    )
    np.testing.assert_array_equal(np.load("s.npy"), expected)


def test_backtest_command(run, simulated):
    record = run(
        "backtest Y.csv --window 550 --workers 1 -o t.tex --plot d.png --forecasts f.nc --json"
    )
    direct = cbf.backtest(simulated, {"m": cbf.CBF(cbf.HAR())}, 550, refit_every=10, workers=1)
    assert record["table"][0]["5-step spectral"] == pytest.approx(
        direct.table()["5-step", "spectral"].item()
    )
    assert sorted(path.name for path in Path().iterdir()) == ["Y.csv", "d.png", "f.nc", "t.tex"]


def test_montecarlo_is_seeded_resumes_and_counts_failures(run):
    design = (
        (ROOT / "models" / "persistent.toml")
        .read_text()
        .replace("[1000, 2000]", "[10, 400]\nlags = [2]")
    )
    Path("d.toml").write_text(design)
    first = run("montecarlo d.toml --replications 30 --workers 1 --checkpoint kept --json")
    (Path("kept") / "1-25-30.npz").unlink()
    (Path("kept") / "1-0-25.npz").write_bytes(b"cut")
    assert run("montecarlo d.toml --replications 30 --workers 2 --checkpoint kept --json") == first
    table = (
        pd.DataFrame(first["estimates"]).set_index(["days", "estimator", "parameter"]).sort_index()
    )
    assert (table.loc[10, "failed"] == 30).all()
    row = table.loc[400, "two-step", "A[1, asset_1]"]
    assert (row["failed"], row["true"]) == (0, 0.5)
    assert row["sd"] == pytest.approx(row["mean_se"], rel=0.35)
    assert "differs in: seed" in run("montecarlo d.toml --seed 9 --checkpoint kept", 1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit nowhere.csv", "no such file"),
        ("fit Y.csv --dynamics har --p 2", "Unknown setting of har: 'p'"),
        ("fit Y.csv --family caw --law t-riesz", "Unknown setting of caw: 'law'"),
        ("fit Y.csv --model vt-cbf-hra", "Did you mean 'vt-cbf-har'"),
        ("fit Y.csv --model typo.toml", "'strcture'. Did you mean 'structure'"),
        ("fit Y.csv --model Y.csv", "not valid TOML"),
        ("fit Y.csv --save no/such.nc", "create the folder"),
        ("sample Y.csv --family ewma", "only forecasts"),
        ("fit Y.csv --family ewma --sandwich", "--sandwich would have no effect"),
        ("fit Y.csv --order X,Y,Z", "has no order"),
        ("fit Y.csv -o fit.png", "Name it .nc"),
        ("realize Y.csv --method kernel --every 1min", "--every would have no effect"),
        ("realize Y.csv --grids 3", "--grids would have no effect"),
        ("fit dates.csv", "Give --dayfirst or --monthfirst"),
        ("forecast Y.csv --horizon 0", "horizon must be"),
        ("simulate vt-cbf", r"no \[params\] table"),
        ("backtest Y.csv --window 900", "Shorten the window"),
    ],
)
def test_bad_input_gives_one_message(run, line, message):
    Path("typo.toml").write_text('strcture = "full"')
    Path("dates.csv").write_text("01/02/2001,1.5\n02/02/2001,2.5\n")
    errors = [
        text for text in run(line, 1).splitlines() if not text.startswith(("Read ", "Fitting"))
    ]
    assert len(errors) == 1
    assert re.match(f"Error: .*{message}", errors[0])


@pytest.mark.parametrize(
    "path", sorted((ROOT / "models").glob("*.toml")), ids=lambda path: path.stem
)
def test_every_model_file_is_usable(path, simulated):
    file = ModelFile.read(path.stem)
    for keys in (file.keys, *file.keys.get("models", {}).values()):
        assert build_model(keys).fit(simulated[:150]).forecast().mean.shape == (1, 3, 3)
    assert "study" not in file.keys or Design.read(file).replications == 1000


@pytest.mark.slow
def test_two_first_runs_of_a_read_only_install_succeed_together(tmp_path, simulated):
    site, cache = tmp_path / "site", tmp_path / "cache"
    shutil.copytree(
        ROOT / "bayescbf", site / "bayescbf", ignore=shutil.ignore_patterns("__pycache__")
    )
    (site / "bayescbf" / "kernels" / "__pycache__").touch()  # Unlike a mode, this stops root too.
    cbf.write(simulated, tmp_path / "Y.csv")
    environment = os.environ | {"PYTHONPATH": str(site), "XDG_CACHE_HOME": str(cache)}
    environment["PYTENSOR_FLAGS"] = f"base_compiledir={cache}"
    command = [sys.executable, "-m", "bayescbf", "fit", "Y.csv"]
    runs = [
        subprocess.Popen(command, env=environment, cwd=tmp_path, stdout=subprocess.PIPE)
        for _ in range(2)
    ]
    first, second = (process.communicate()[0] for process in runs)
    assert [process.returncode for process in runs] == [0, 0]
    assert first == second != b""
    assert sys.platform != "linux" or list(cache.rglob("*.nbi"))


def test_a_later_posterior_on_other_data_compiles_nothing(tmp_path, simulated):
    cbf.CBF(cbf.BEKK()).sample(simulated[:200], random_seed=0)
    cbf.write(simulated[:300, :2, :2], tmp_path / "Y.csv")
    command = [sys.executable, "-m", "bayescbf", "sample", "Y.csv", "--draws", "100"]
    environment = os.environ | {"NUMBA_DEBUG_CACHE": "1"}
    log = subprocess.check_output(command, env=environment, cwd=tmp_path, text=True)
    assert "data loaded" in log
    assert "data saved" not in log
