"""Jobs that users wait for, timed against an earlier release in the same run.

Each side runs `benchmarks.waits` in a process of its own, on one core, and they take turns.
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

RELEASE = "f6dc4e3"
ROOT = Path(__file__).parent.parent
JOBS = {
    "morning_2500": "Load 2000 assets by 2500 days, add a day, give the risk and save",
    "morning_5000": "The same after 5000 days",
    "universe": "From returns to tomorrow's matrix, 2000 assets by 2500 days",
    "ten_days_200": "A fit's first ten-day forecast with its risk, 200 assets",
    "ten_days_2000": "The same for 2000 assets",
    "universe_backtest": "A backtest of 504 stocks at 500 origins",
    "first_universe": "The first `MarketHAR` fit on a machine",
    "scalar_fit": "`Scalar().fit`, ten Dow stocks",
    "scalar_laplace": "Its `laplace`, 1000 draws",
    "observing": "A fit on a new window, of a `Custom` that observes returns",
    "report": "`bayescbf report`, 8 Dow stocks by 2000 days, with simulated returns",
    "gradient_3": "A gradient, (3, 1474)",
    "gradient_10": "A gradient, (10, 2000)",
    "gradient_30": "A gradient, (30, 1500)",
    "fit": "`fit`, (3, 2242)",
    "draws_3": "1000 effective draws, 3 Dow stocks",
    "draws_10": "1000 effective draws, ten Dow stocks",
    "paper": "The paper's backtest, 3 Dow stocks, a refit every day",
    "backtest": "A backtest of CBF-HAR and log-HAR-DRD, ten Dow stocks",
    "bootstrap": "A backtest of their average with the bootstrap, at 1 and 10 days",
    "check": "`check()` of a score-driven fit, ten Dow stocks",
    "risk_10": "`LogCorrelation`'s ten-day value at risk, ten Dow stocks",
    "risk_30": "The same for 30 assets",
    "first_sample": "`bayescbf sample`, the first run on a machine",
    "later_fit": "`bayescbf fit`, later runs",
    "trades": "Ten million trades from a CSV file to matrices",
}
_EXACT = "fit", "scalar_fit", "paper", "backtest", "trades"  # The others are random, or improved.
_SHORT = "gradient_3", "gradient_10", "gradient_30", "fit", "ten_days_200", "risk_10"


def _run(package: Path, job: str, folder: str) -> tuple[float, list[float]]:
    command = [sys.executable, str(ROOT / "benchmarks" / "waits.py"), job]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(package), str(ROOT)])}
    environment |= {"OPENBLAS_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}
    printed = subprocess.run(
        command, env=environment, cwd=folder, check=True, stdout=subprocess.PIPE
    )
    return json.loads(printed.stdout.splitlines()[-1])


def against_the_release(names: list[str] | None = None, release: str = RELEASE) -> Iterator[Row]:
    """Time each job on both sides, and require like answers. Short jobs get three turns."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", release, "bayescbf"], cwd=ROOT, check=True, capture_output=True
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
            tar.extractall(old := Path(folder, "release"), filter="data")
        for job in names or JOBS:
            seconds = []
            for _ in range(3 if job in _SHORT else 1):
                (ours, answer), (theirs, expected) = (_run(x, job, folder) for x in (ROOT, old))
                np.testing.assert_allclose(answer, expected, rtol=1e-4 if job in _EXACT else 0.3)
                seconds.append((ours, theirs))
            yield compared(JOBS[job], 1, *timings(np.array(seconds)))


if __name__ == "__main__":
    for row in against_the_release(sys.argv[1:], os.environ.get("BAYESCBF_RELEASE", RELEASE)):
        print(*row, sep=" | ", flush=True)
