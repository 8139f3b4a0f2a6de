"""The examples in the README and the manual run as written."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bayescbf as cbf
from bayescbf.cli import main
from tests.realized.test_realized import OMEGA, simulate_trades

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Yield (language, file name, text). A block marked `long` is a study or needs a cluster."""
    pattern = r"^```(\w+) ?(\S*)\n(.*?)^```"
    found = re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    return [block for block in found if block[1] != "long"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Y, R = cbf.example(returns=True)
    cbf.write(Y, "rcov.csv")
    R.to_csv("returns.csv")
    simulate_trades(OMEGA, 2, 0.05, 0.01).to_csv("trades.csv", index=False)
    Path("bars").mkdir()
    for symbol, own in pd.read_csv("trades.csv").groupby("symbol"):
        own[["time", "price"]].to_csv(f"bars/{symbol}.csv", index=False, header=["Time", "Close"])
    names = {"cbf": cbf, "Y": Y, "R": R} if page.parent != ROOT else {}
    for language, name, text in blocks(page):
        if name:
            Path(name).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "sh":
            for line in re.findall(r"^bayescbf (.*)", text, re.MULTILINE):
                with pytest.raises(SystemExit, match="^0$"):
                    main(shlex.split(line, comments=True))
    plt.close("all")
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_every_layout_example_holds_the_same_matrices(tmp_path):
    first = np.array([[1, 0.2, -0.3], [0.2, 4, 0.5], [-0.3, 0.5, 9]])
    examples = [
        text for language, _, text in blocks(ROOT / "docs" / "data.md") if language == "csv"
    ]
    assert len(examples) >= 8
    for text in examples:
        (tmp_path / "example.csv").write_text(text)
        np.testing.assert_allclose(cbf.read(tmp_path / "example.csv"), [first, 1.5 * first])
