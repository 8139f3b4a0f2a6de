"""Jobs that users wait for, timed against an earlier release in the same run.

Each side runs `benchmarks.waits` in a process of its own, and they take turns.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.measuring import Row, compared, timings

RELEASE, ROOT = "105c841", Path(__file__).parent.parent
JOBS = {
    "risk_10": ("`LogCorrelation`'s ten-day value at risk, 10 assets", 1),
    "risk_30": ("The same, 30 simulated assets", 1),
    "bootstrap": ("Backtest of the average with the bootstrap, at 1 and 10 days", 1),
    "check": ("`check()` of a score-driven fit, 10 assets", 2),
    "report": ("`bayescbf report`, 10 assets with returns", 2),
    "backtest": ("Backtest of CBF-HAR and log-HAR-DRD, 10 assets, a refit every 100 days", 1),
    "paper": ("The paper's backtest, 3 assets, a refit every day", 1),
    "fit": ("`fit`, (3, 2242)", 1),
    "first_sample": ("`bayescbf sample`, first run ever", 2),
    "later_fit": ("`bayescbf fit`, later runs", 1),
    "trades": ("Ten million simulated trades from a CSV file", 2),
    "gradient_3": ("Gradient, (3, 1474)", 1),
    "gradient_10": ("Gradient, (10, 2000)", 1),
    "gradient_30": ("Gradient, (30, 1500)", 1),
    "draws_3": ("Time for 1000 effective draws, 3 assets", 2),
    "draws_10": ("Time for 1000 effective draws, 10 assets", 2),
    "morning": ("Load 2000 simulated assets, add a day, give the risk and save", 1),
}
_SIMULATED = ("risk_10", "risk_30", "bootstrap", "check", "report", "morning")
_LONG = (
    "backtest",
    "paper",
    "first_sample",
    *_SIMULATED,
)  # These get one turn, and the others three.


def _run(package: Path, job: str, folder: str) -> tuple[float, list[float]]:
    command = [sys.executable, str(ROOT / "benchmarks" / "waits.py"), job]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(package), str(ROOT)])}
    printed = subprocess.run(
        command, env=environment, cwd=folder, check=True, stdout=subprocess.PIPE
    )
    return json.loads(printed.stdout.splitlines()[-1])


def saved_morning() -> Iterator[Row]:
    """Time a morning from a saved result, against release 0.3.0."""
    return against_the_release(["morning"], "f6dc4e3")


def against_the_release(names: list[str] | None = None, release: str = RELEASE) -> Iterator[Row]:
    """Time each job on both sides, and require the same answers."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", release, "bayescbf"], cwd=ROOT, check=True, capture_output=True
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
            tar.extractall(old := Path(folder, "release"), filter="data")
        for job in names or list(JOBS)[:-1]:
            seconds = []
            for _ in range(1 if job in _LONG else 3):
                (ours, answer), (theirs, expected) = (_run(x, job, folder) for x in (ROOT, old))
                np.testing.assert_allclose(
                    answer, expected, rtol=0.1 if job in _SIMULATED else 1e-4
                )
                seconds.append((ours, theirs))
            yield compared(*JOBS[job], *timings(np.array(seconds)))


if __name__ == "__main__":
    for row in against_the_release(sys.argv[1:]):
        print(*row, sep=" | ", flush=True)
