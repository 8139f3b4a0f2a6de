"""Plots, and the page that gathers them."""

import json
import re
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bayescbf as cbf
from bayescbf import plots
from bayescbf.cli import main
from bayescbf.report.analysis import analyse
from bayescbf.report.verdict import choice
from tests.families.test_factor import factor_data
from tests.realized.test_vendors import write_bars

AWKWARD = ["<b>$A_$</b>", "_x & y", "\\frac{"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def command(*words):
    with pytest.raises(SystemExit, match="0"):
        main([str(word) for word in words])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_report_stands_alone_and_keeps_names_as_text(tmp_path, simulated):
    Y = simulated[:200].assign_coords(asset=AWKWARD, asset_aux=AWKWARD).copy()
    Y[50, 0, 0] = np.nan
    cbf.write(Y, tmp_path / "<i>.csv")
    command(
        "report", tmp_path / "<i>.csv", "-o", tmp_path / "page.html", "--draws", 200, "--seed", 1
    )
    page = Page(tmp_path / "page.html")
    assert not page.tags & {"b", "i", "script"}
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert f"entry ({AWKWARD[0]}, {AWKWARD[0]}) is missing" in page.text
    assert "1 left out of everything above" in page.text
    assert len(re.findall(r", (passed|failed)\. The ", page.text)) == 8


def test_report_says_why_it_takes_a_factor_model(tmp_path):
    np.save(tmp_path / "Y.npy", factor_data(12, days=80)[0])
    command(
        "report",
        tmp_path / "Y.npy",
        "-o",
        tmp_path / "page.html",
        "--draws",
        200,
        "--seed",
        1,
        "--cores",
        1,
    )
    assert (
        "because most of the matrices are not positive definite"
        in Page(tmp_path / "page.html").text
    )


def test_report_goes_from_a_folder_of_bars_to_a_verdict(tmp_path, capsys):
    write_bars(tmp_path / "bars", days=130)
    page = tmp_path / "page.html"
    command(
        "report",
        tmp_path / "bars",
        "-o",
        page,
        "--every",
        "15min",
        "--first-bar",
        "--draws",
        200,
        "--cores",
        1,
        "--seed",
        1,
        "--json",
    )
    record, words = json.loads(capsys.readouterr().out), Page(page).text
    assert "made from prices (the close, from 3 table(s)) by the plain estimator" in words
    assert words.index(record["verdict"].split("\n")[0]) < words.index("Forecast")
    assert "value at risk is" in record["verdict"]
    table = pd.DataFrame(record["candidates"]).set_index("model")
    assert record["chosen"] == table["loss"][abs(table["coverage"] - 0.9) <= 0.05].idxmin()


def test_a_report_says_first_that_nothing_is_calibrated(simulated, monkeypatch):
    monkeypatch.setattr("bayescbf.report.analysis.CALIBRATED", 0.0)
    found = analyse(simulated[:120], 2, 100, None, 0, cores=1)
    assert choice(found)[0].startswith("No model's intervals are calibrated")
    assert not any("point forecasts alone" in sentence for sentence in choice(found))
    table = found.selection.table.assign(loss=1.0, coverage=0.9)
    table.loc["CBF-HAR", ["loss", "coverage"]] = 0.9, 0.7
    selection = replace(found.selection, table=table, chosen="log-correlation")
    assert choice(replace(found, selection=selection))[3].endswith(
        "CBF-HAR model: its Stein loss was 10.0% lower, but its intervals held 70.0%."
    )


def test_demo_ends_with_the_page(tmp_path):
    command("demo", "-o", tmp_path, "--draws", 200)
    assert "NASDAQ" in Page(tmp_path / "report.html").text
    risk = Page(tmp_path / "risk.html").text
    assert "AAPL" in risk
    rows = re.findall(r"%, next 10 days together\s+\d+\s+\S+\s+(\S+)\s+(\S+)", risk)
    assert len(rows) == 3
    assert np.array(rows, float).min() < 0.9  # The p-values of overlapping spans are no bounds.
    assert "last 21 days" in risk
    assert cbf.load(tmp_path / "posterior.nc").Y.equals(cbf.read(tmp_path / "rcov.csv"))
    assert (tmp_path / "fan.png").stat().st_size > 10_000


def test_pictures_show_the_numbers_they_are_given(simulated, fit):
    forecast = fit.forecast(5, random_seed=0)
    axes = plots.fan(forecast, simulated, assets=["Y"], probs=[0.8]).axes[0]
    np.testing.assert_allclose(axes.lines[1].get_ydata(), forecast.mean[:, 1, 1])
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(float(forecast.interval(0.8)[1, :, 1, 1].max()))
    np.testing.assert_allclose(
        plots.series(simulated, fit).axes[-1].lines[1].get_ydata(), fit.conditional_mean[:, 2, 2]
    )
    logs = np.log(simulated[:, 0, 0].to_numpy())
    line = plots.autocorrelation(fit.check(random_seed=0)).axes[0].lines[0]
    assert line.get_ydata()[0] == pytest.approx(np.corrcoef(logs[1:], logs[:-1])[0, 1], abs=0.01)
    run = cbf.backtest(simulated, {"$a": cbf.EWMA(), "_b$": cbf.RandomWalk()}, 550, 1, workers=1)
    figure = plots.loss_differences(run)
    assert figure.axes[0].lines[0].get_ydata()[-1] == pytest.approx(
        float(run.losses["qlike"].diff("model").sum())
    )
    assert figure.legends[0].get_texts()[0].get_text() == r" _b\$"


def test_a_fan_after_daily_returns_follows_the_last_month():
    dates = pd.bdate_range("2024-01-01", periods=120)
    returns = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 2)), dates, ["A", "B"])
    data = cbf.panel(returns, "returns")
    forecast = cbf.EWMA().fit(data).forecast(25, method="bootstrap", random_seed=0)
    axes = plots.fan(forecast, data, assets=["B"], probs=[0.8]).axes[0]
    realized, mean, each_day = (line.get_ydata() for line in axes.lines)
    squares = returns["B"].to_numpy() ** 2
    variances = forecast.variances[:, 1].to_numpy()
    np.testing.assert_allclose(each_day, variances)
    assert realized[-1] == pytest.approx(squares[-21:].mean())
    assert mean[4] == pytest.approx(np.r_[squares[-16:], variances[:5]].mean())
    assert mean[-1] == pytest.approx(variances.mean())
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert 0.3 * mean.min() < band.min() < band.max() < 3 * mean.max()


def test_prior_and_posterior_are_drawn_together(simulated, posterior):
    figure = plots.prior_posterior(
        posterior, posterior.model.sample_prior(simulated, 200, paths=1, random_seed=0)
    )
    prior, after = (
        np.ptp(area.get_paths()[0].vertices[:, 0]) for area in figure.axes[0].collections
    )
    assert prior > 5 * after
    assert len(figure.axes) == 5


def test_notebook_displays_escape_names(simulated):
    fit = cbf.CBF(cbf.BEKK()).fit(simulated.assign_coords(asset=AWKWARD, asset_aux=AWKWARD))
    for shown in (fit, fit.forecast()):
        assert "&lt;b&gt;$A_$&lt;/b&gt;" in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()


@pytest.mark.filterwarnings("ignore::bayescbf.DataWarning")
def test_the_verdict_says_when_its_bound_failed_and_the_page_who_is_gone(tmp_path, capsys):
    rng = np.random.default_rng(0)
    returns = pd.DataFrame(rng.normal(size=(300, 3)), pd.bdate_range("2020", periods=300), [*"ABC"])
    returns.iloc[150:] -= 0.5
    returns.iloc[-30:, 2] = np.nan
    (100 * np.exp(returns.cumsum() / 100)).to_csv(tmp_path / "prices.csv")
    command("report", tmp_path / "prices.csv", "-o", tmp_path / "a.html", "--cores", 1)
    assert "the bound for the next 10 days together was breached" in capsys.readouterr().out
    assert "have no forecast: C." in (tmp_path / "a.html").read_text()
