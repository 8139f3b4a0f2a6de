"""No update loses a day, or holds one twice."""

import os
import subprocess
import sys
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import settings, stateful
from hypothesis import strategies as st

import bayescbf as cbf
from bayescbf.models.cbf.linear import Term
from tests.reference import random_series

quiet = pytest.mark.filterwarnings("ignore::bayescbf.DataWarning")
COMMAND = [sys.executable, "-m", "bayescbf"]
CALENDARS = {
    "dates": pd.bdate_range("2020-01-01", periods=200),
    "numbers": pd.Index(range(1, 201)),
    "weeks": pd.Index([f"{2006 + t // 52}-{t % 52 + 1:02}" for t in range(200)], dtype=object),
}


class Mornings(stateful.RuleBasedStateMachine):
    """Plays a result against a plain dictionary of days."""

    @stateful.initialize(
        calendar=st.sampled_from(sorted(CALENDARS)),
        model=st.sampled_from(
            [cbf.EWMA(), cbf.Average([cbf.EWMA(), cbf.RandomWalk()]), cbf.Factor(cbf.EWMA(), 2)]
        ),
    )
    def fit(self, calendar, model):
        self.time, self.model, self.values = CALENDARS[calendar], model, random_series(200, 2, 0)
        self.days = dict(enumerate(self.values[:30]))
        self.result = model.fit(self.labelled(self.days))

    def labelled(self, days):
        at = sorted(days)
        coords = {"time": self.time[at], "asset": ["A", "B"], "asset_aux": ["A", "B"]}
        return xr.DataArray(np.array([days[t] for t in at]), coords, list(coords))

    @stateful.rule(
        offsets=st.sets(st.integers(-28, 4), min_size=1, max_size=5),
        factor=st.sampled_from([1.0, 1.0, 1.5]),
        whole=st.booleans(),
        refit=st.booleans(),
    )
    def update(self, offsets, factor, whole, refit):
        last = max(self.days)
        sent = {last + k: factor * self.days.get(last + k, self.values[last + k]) for k in offsets}
        revises = any(t <= last and (t not in self.days or factor != 1) for t in sent)
        Y = self.labelled(self.days | sent if whole else sent)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cbf.DataWarning)
            if revises and not refit:
                with pytest.raises(cbf.InputError, match="refit=True"):
                    self.result.update(Y)
            else:
                self.result, self.days = self.result.update(Y, refit=refit), self.days | sent

    @stateful.rule()
    def save_and_load(self):
        with tempfile.TemporaryDirectory() as folder:
            self.result.save(path := Path(folder) / "result.nc")
            self.result = cbf.load(path)

    @stateful.invariant()
    def every_day_is_held_once(self):
        expected = self.labelled(self.days)
        xr.testing.assert_equal(self.result.history.days.labelled, expected)
        np.testing.assert_allclose(
            self.result.forecast().mean, self.model.fit(expected).forecast().mean, atol=1e-9
        )


TestMornings = Mornings.TestCase
TestMornings.settings = settings(max_examples=30, stateful_step_count=12)


@quiet
def test_a_refit_merges_day_by_day(run, dated):
    corrected = dated[:390].copy()
    corrected[[100, 330]] *= 1.2
    cbf.EWMA().fit(dated[:390]).save("model.nc")
    cbf.write(corrected[[100, 330]], "two.csv")
    assert run("update model.nc two.csv --refit --json")["added"] == 0
    xr.testing.assert_equal(cbf.load("model.nc").Y, corrected)
    gaps = cbf.EWMA().fit(dated[:400].drop_isel(time=[50, 340]))
    xr.testing.assert_equal(gaps.update(dated[[50, 340]], refit=True).Y, dated[:400])


def test_two_updates_at_once_keep_both_their_days(run, dated):
    cbf.EWMA().fit(dated[:500]).save("model.nc")
    cbf.write(dated[500:501], "a.csv")
    cbf.write(dated[501:502], "b.csv")
    slow = (
        "import sys, time, bayescbf.cli as cli, bayescbf.results.base as base\n"
        "update = base.Result.update\n"
        "def slow(*a, **k):\n"
        "    print('loaded', flush=True); time.sleep(4); return update(*a, **k)\n"
        "base.Result.update = slow; cli.main('update model.nc a.csv'.split())"
    )
    with subprocess.Popen([sys.executable, "-c", slow], stdout=subprocess.PIPE) as first:
        assert first.stdout.readline().strip() == b"loaded"
        run("update model.nc b.csv")
        first.communicate()
    xr.testing.assert_equal(cbf.load("model.nc").Y, dated[:502])


@quiet
def test_a_revision_beside_a_filled_asset_is_seen(run, dated):
    Y = dated[:310].copy()
    Y[305, 0], Y[305, :, 0] = np.nan, np.nan
    cbf.write(Y, "feed.csv")
    run("fit feed.csv --family ewma --missing fill --save model.nc")
    result = cbf.load("model.nc")
    assert len(result.update(cbf.fill_missing(Y[300:])).Y) == 310  # Filled from fewer days.
    Y[305, 1, 1] *= 1.5
    cbf.write(Y, "feed.csv")
    assert "--refit" in run("update model.nc feed.csv --missing fill", 1)
    with pytest.raises(cbf.InputError, match="refit=True"):
        result.update(cbf.fill_missing(Y))
    run("update model.nc feed.csv --missing fill --refit")
    assert cbf.load("model.nc").Y[305, 1, 1] == Y[305, 1, 1]


@quiet
def test_an_empty_first_new_day_is_filled(run, dated):
    cbf.EWMA().fit(dated[:500]).save("model.nc")
    cbf.write(dated[500:503].where(dated["time"] != dated["time"][500]), "new.csv")
    assert "--missing fill" in run("update model.nc new.csv", 1)
    assert run("update model.nc new.csv --missing fill --json")["added"] == 3
    assert cbf.load("model.nc").Y["filled"][500]


@pytest.fixture(scope="module")
def closes():
    time, steps = pd.bdate_range("2023-01-02", "2023-06-30"), np.random.default_rng(0)
    return pd.DataFrame(np.exp(steps.normal(0, 0.01, (len(time), 2)).cumsum(0)), time, ["A", "B"])


@pytest.mark.parametrize(("method", "cut"), [("monthly", "2023-06-09"), ("weekly", "2023-06-28")])
def test_an_unfinished_period_waits_until_it_is_over(closes, method, cut):
    whole = cbf.realized_covariance(closes, method=method)
    with pytest.warns(cbf.DataWarning, match="is over"):
        early = cbf.realized_covariance(closes[:cut], method=method)
    xr.testing.assert_equal(early, whole[:-1])
    xr.testing.assert_equal(cbf.EWMA().fit(early).update(whole).Y, whole)
    with pytest.warns(cbf.DataWarning, match="well into"):
        cbf.realized_covariance(closes[12:], method=method)


def test_a_stored_unfinished_month_is_replaced_and_not_doubled(closes):
    whole = cbf.realized_covariance(closes, method="monthly")
    time = [*whole.indexes["time"][:-1], pd.Timestamp("2023-06-09")]
    stored = cbf.EWMA().fit(whole.assign_coords(time=time) * np.c_[[1, 1, 1, 1, 1, 0.3]][..., None])
    with pytest.raises(cbf.InputError, match="2023-06-09.*2023-06-30"):
        stored.update(whole[-1:])
    xr.testing.assert_equal(stored.update(whole[-1:], refit=True).Y, whole)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux has files without a name")
@pytest.mark.parametrize(
    ("fault", "status"),
    [
        ("resource.setrlimit(resource.RLIMIT_FSIZE, (20000, 20000))", 1),
        ("os.fsync = lambda _: os.kill(os.getpid(), 9)", -9),
    ],
)
def test_a_failed_write_leaves_nothing_behind(run, fault, status):
    run("fit Y.csv --family ewma --end 500 --save model.nc")
    before = Path("model.nc").read_bytes()
    code = (
        f"import os, resource, bayescbf.cli as c; {fault}; c.main(['update', 'model.nc', 'Y.csv'])"
    )
    done = subprocess.run([sys.executable, "-B", "-c", code], capture_output=True, text=True)
    assert done.returncode == status
    assert status < 0 or "nothing was written" in done.stderr
    assert {x.name for x in Path().iterdir()} - {"model.nc.lock"} == {"Y.csv", "model.nc"}
    assert Path("model.nc").read_bytes() == before


def test_two_outputs_need_two_files(run):
    assert "written twice" in run("forecast Y.csv -o x.csv --risk-output ./x.csv", 1)


@dataclass(frozen=True)
class Skipping(cbf.HAR):
    terms_A = (Term(1, 1, 1), Term(5, 2, 5), Term(22, 6, 22))


class Mine(cbf.EWMA):
    pass


@pytest.mark.parametrize(
    "model", [cbf.CBF(Skipping()), Mine(), cbf.Average([Mine()]), cbf.Factor(Mine(), 2)]
)
def test_what_cannot_be_restored_is_not_saved(model, dated, tmp_path):
    with pytest.raises(cbf.InputError, match="cannot be saved: it uses (Skipping|Mine)"):
        model.fit(dated).save(tmp_path / "result.nc")
    assert not list(tmp_path.iterdir())


def test_new_assets_are_refused_unless_the_old_ones_were_chosen(run, simulated):
    cbf.EWMA().fit(simulated[:500, :2, :2]).save("model.nc")
    with pytest.raises(cbf.InputError, match="Z would be new"):
        cbf.load("model.nc").update(simulated)
    assert "lacks: Z" in run("update model.nc Y.csv", 1)
    assert run("update model.nc Y.csv --only X,Y --json")["added"] == 100
    run("fit Y.csv --family ewma --only X,Y --end 499 --save model.nc")
    with warnings.catch_warnings(action="ignore"):
        assert run("update model.nc Y.csv --json")["added"] == 100
        assert run("update model.nc Y.csv --json")["added"] == 0


def test_a_fit_needs_no_home_folder(run):
    env = {k: v for k, v in os.environ.items() if k != "PYTENSOR_FLAGS"} | {"HOME": "Y.csv/home"}
    env["HOME"] = str(Path(env["HOME"]).resolve())
    done = subprocess.run([*COMMAND, "fit", "Y.csv"], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
