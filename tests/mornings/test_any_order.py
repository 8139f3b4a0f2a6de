"""However a market is fed to a result, it ends as after one whole read."""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import bayescbf as cbf
from bayescbf.cli import main
from tests.mornings import market

pytestmark = pytest.mark.filterwarnings(
    "ignore::bayescbf.DataWarning", "ignore::bayescbf.ModelWarning", "ignore:The recursion limit"
)
FITTED = 54  # Dates. The last is a Friday.


class Mornings(RuleBasedStateMachine):
    """The split is either listed in the options, or shows in a history that is adjusted anew."""

    rows_a_day = 1

    @initialize(seed=st.integers(0, 10_000), split_is_listed=st.booleans())
    def fit(self, seed, split_is_listed):
        self.folder = tempfile.TemporaryDirectory()
        self.adjusted, self.split = market.ragged(seed)
        self.options = {"splits": {"A": {self.split: 2}}} if split_is_listed else {}
        if self.rows_a_day > 1:
            frozen = self.adjusted["C"].ffill().diff().eq(0) & self.adjusted["C"].notna()
            still = self.adjusted["C"].where(frozen).repeat(self.rows_a_day).to_numpy()
            self.adjusted = market.bars(self.adjusted, seed, "09:30", self.rows_a_day)
            self.adjusted["C"] = np.where(np.isnan(still), self.adjusted["C"], still)
            self.options["hours"] = market.HOURS
        self.split_row = self.adjusted.index.searchsorted(self.split)
        self.known = FITTED * self.rows_a_day
        self.first = self.result = cbf.MarketHAR().fit(self.whole_read())

    def prices(self, start, stop):
        """Give rows as the vendor has them, once it has those before `stop`."""
        rows = self.adjusted[start:stop].copy()
        if "splits" in self.options or stop <= self.split_row:
            rows.loc[rows.index < self.split, "A"] *= 2
        return rows

    def whole_read(self):
        return cbf.panel(self.prices(0, self.known), **self.options)

    def feed(self, start, stop, way):
        stop = min(stop, len(self.adjusted))
        if "splits" not in self.options and self.known <= self.split_row < stop:
            start = min(start, self.known - 9 * self.rows_a_day)  # It shows only in an overlap.
        rows, folder = self.prices(max(start, 0), stop), Path(self.folder.name)
        self.known = max(self.known, stop)
        inside = rows if self.rows_a_day == 1 else rows.between_time(*market.HOURS)
        if inside.isna().all(axis=None):
            return
        if way == "panel" and inside.dropna(how="all").index.normalize().nunique() > 1:
            self.result = self.result.update(cbf.panel(rows, "prices", **self.options))
        elif way == "command":
            self.result.save(folder / "book.nc")
            rows.to_csv(folder / "new.csv")
            with (
                pytest.raises(SystemExit) as stop,
                contextlib.redirect_stderr(io.StringIO()) as said,
            ):
                main(["update", str(folder / "book.nc"), str(folder / "new.csv")])
            assert stop.value.code == 0, said.getvalue()
            self.result = cbf.load(folder / "book.nc")
        else:
            self.result = self.result.update(rows[rows.columns[::-1]])

    ways = st.sampled_from(["frame", "panel", "command"])

    @precondition(lambda self: self.known < len(self.adjusted))
    @rule(count=st.integers(1, 4), way=ways)
    def single_rows(self, count, way):
        for _ in range(min(count, len(self.adjusted) - self.known)):
            self.feed(self.known, self.known + 1, way)

    @precondition(lambda self: self.known < len(self.adjusted))
    @rule(back=st.floats(0, 6), ahead=st.floats(1, 14), way=ways)
    def overlap(self, back, ahead, way):
        start, stop = (self.known + int(x * self.rows_a_day) for x in (-back, ahead))
        self.feed(start, stop, way)

    @rule(ahead=st.integers(0, 9), way=ways)
    def whole_file(self, ahead, way):
        self.feed(0, self.known + ahead * self.rows_a_day, way)

    @rule()
    def save_and_load(self):
        self.result.save(Path(self.folder.name) / "saved.nc")
        self.result = cbf.load(Path(self.folder.name) / "saved.nc")

    @invariant()
    def equals_one_whole_read(self):
        whole = self.whole_read().dropna("asset", how="all")
        seen = self.result.Y.dropna("asset", how="all")
        assert list(seen.indexes["time"]) == list(whole.indexes["time"])
        assert set(seen.indexes["asset"]) == set(whole.indexes["asset"])
        np.testing.assert_allclose(seen.sel(asset=whole["asset"]), whole, rtol=0, atol=1e-9)
        expected = self.first.update(whole).forecast(3).mean
        forecast = self.result.forecast(3).mean
        assert set(forecast.indexes["asset"]) == set(expected.indexes["asset"])
        np.testing.assert_allclose(forecast.reindex_like(expected), expected, rtol=1e-8, atol=1e-10)

    def teardown(self):
        if hasattr(self, "folder"):
            self.folder.cleanup()


class MorningsOfBars(Mornings):
    rows_a_day = 8  # The first of them lies before the hours.


TestCloses, TestBars = Mornings.TestCase, MorningsOfBars.TestCase
TestCloses.settings = TestBars.settings = settings(
    max_examples=6, stateful_step_count=12, phases=[Phase.generate]
)
