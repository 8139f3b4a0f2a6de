import pytest

run_notebooks = pytest.importorskip("tools.run_notebooks")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", run_notebooks.NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_with_few_draws_and_draws_a_figure(path, monkeypatch):
    monkeypatch.setenv("BAYESCBF_DRAWS", "100")
    monkeypatch.delenv("BAYESCBF_DATA", raising=False)  # The real files take minutes.
    outputs = [
        output for cell in run_notebooks.execute(path).cells for output in cell.get("outputs", [])
    ]
    assert any("image/png" in output.get("data", {}) for output in outputs)
