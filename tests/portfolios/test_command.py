"""A morning through `bayescbf risk`."""

import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from bayescbf.cli import main

RISK = "risk model.nc fund.csv --base USD"


@pytest.fixture
def run(result, lines, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    result.save("model.nc")
    hedge = pd.DataFrame([("AAB", -2e5, "USD", "=<b>cmd")], columns=lines.columns)
    pd.concat([lines, hedge]).assign(cost=1.5).to_csv("fund.csv", index=False)

    def run(command, status=0):
        with pytest.raises(SystemExit) as stopped:
            main(command.split())
        printed = capsys.readouterr()
        assert stopped.value.code == status, printed.err
        return json.loads(printed.out) if "--json" in command else printed.out + printed.err

    return run


pytestmark = pytest.mark.filterwarnings("always::bayescbf.DataWarning")


@pytest.mark.parametrize("suffix", ["json", "csv", "xlsx", "parquet"])
def test_saved_figures_explain_a_trade(run, suffix):
    before = run(f"risk model.nc AAA=1e5,BBB=2e5 -o before.{suffix} --json")
    after = run(f"risk model.nc AAA=1e5,CCC=-2e5 --explain before.{suffix} --json")
    change = after["risk"][0]["value_at_risk"] - before["risk"][0]["value_at_risk"]
    causes = [row["value_at_risk"] for row in after["change"]]
    np.testing.assert_allclose(causes, [change, 0, 0, 0], atol=1e-8)


def test_the_page_and_the_workbook_can_be_sent_on(run):
    Path("before.json").write_text(json.dumps(run(f"{RISK} --json")))
    flags = "--by sector --benchmark CCC --replay 2020-02-20:2020-03-23 --explain before.json"
    record = run(f"{RISK} {flags} -o a.html -o a.xlsx -o a.json --json")
    page = Path("a.html").read_text(encoding="utf-8")
    assert f"of fund is {record['risk'][0]['value_at_risk']:,.0f} USD. It has not changed" in page
    assert "AAA / AAB" in page
    assert "=&lt;b&gt;cmd" in page
    book = openpyxl.load_workbook("a.xlsx")
    assert {"Risk", "By sector", "Change", "Stress by asset", "Warnings"} <= set(book.sheetnames)
    cells = [cell for sheet in book for row in sheet for cell in row]
    assert not any(cell.data_type == "f" or cell.value == "nan" for cell in cells)
    assert (book["Risk"]["A2"].value, book["Risk"]["C2"].number_format) == ("fund", "#,##0")
    by_asset = pd.read_excel("a.xlsx", "Stress by asset")
    assert by_asset["gain"].sum() == pytest.approx(record["stress"][0]["portfolio"])
    saved = json.loads(Path("a.json").read_text())[0]["warnings"]
    assert "--position-column" in saved[0]
    assert saved == record["warnings"] == pd.read_excel("a.xlsx", "Warnings")["warning"].tolist()


def test_the_exit_status_tells_of_a_breach(run):
    bound = run(f"{RISK} --json")["risk"][0]["value_at_risk"]
    assert "Largest positions" in run(f"{RISK} --limit {1.01 * bound}")
    assert "over the limit" in run(f"{RISK} --limit {0.99 * bound} -o a.html", 3)
    assert "over its limit" in Path("a.html").read_text(encoding="utf-8")
