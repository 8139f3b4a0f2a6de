"""Whole jobs: a fit, a posterior, a command, a backtest."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import count, cycle
from pathlib import Path

import numpy as np

import bayescbf as cbf
from bayescbf.models.model_file import ModelFile
from bayescbf.models.registry import build_model
from bayescbf.support.threads import one_thread
from benchmarks import numpy_fit
from benchmarks.measuring import MODEL, Row, compared, race, real, simulated


def fit() -> Iterator[Row]:
    """Time `fit` on data that it has not seen, and a full analysis of ten assets."""
    sets = [simulated(3, 2242, seed) for seed in range(7)]
    for analytic in (False, True):
        np.testing.assert_allclose(
            numpy_fit.fit(sets[0], analytic), MODEL.fit(sets[0]).loglik, atol=0.01
        )
    fitters = [partial(MODEL.fit, compiled=compiled) for compiled in (False, True)]
    fitters += [partial(numpy_fit.fit, analytic=analytic) for analytic in (False, True)]
    fitters[1](sets[0])
    with one_thread():
        turns = [
            lambda run=run, data=data: run(next(data)) for run in fitters for data in [cycle(sets)]
        ]
        timings = race(*turns, rounds=21)
    for call, ours in zip(("fit(Y)", "fit(Y, compiled=True)"), timings, strict=False):
        for gradients, theirs in zip(("numerical", "hand-written"), timings[2:], strict=True):
            job = f"`{call}`, (3, 2242), against NumPy and SciPy with {gradients} gradients"
            yield compared(job, 1, ours, theirs, "50 ms, 20×")
    Y, name = real("dow10-daily.csv", 10, 2242)
    (timing,) = race(lambda: MODEL.fit(Y).summary(), rounds=3)
    yield Row(f"`fit`, standard errors and both tests, {name}", 1, timing, target="10 s")


def sample() -> Iterator[Row]:
    """Time posteriors at the default settings, warm-up and diagnostics included."""
    MODEL.sample(simulated(2, 100), random_seed=0, progressbar=False)
    cases = [
        ("dow10-daily.csv", 3, 2242, "1000 a second"),
        ("dow10-daily.csv", 10, 2242, "200 a second"),
    ]
    for file, n, days, target in [*cases, ("dow30-weekly.csv", 30, 315, "400 in 60 s")]:
        (Y, name), sizes, seeds = real(file, n, days), [], count()

        def run(Y: np.ndarray = Y, sizes: list[int] = sizes, seeds: Iterator[int] = seeds) -> None:
            posterior = MODEL.sample(Y, cores=2, random_seed=next(seeds), progressbar=False)
            sizes.append(posterior.summary().tables["Posterior"]["ess_bulk"].min())

        (timing,) = race(run, rounds=3 if n < 30 else 1)
        size = np.median(sizes)
        measured = f"{size:.0f} in {timing}: {size / timing.median:.0f} a second"
        yield Row(f"Smallest bulk ESS, {name}", 2, measured, target=target)


def whole_process() -> Iterator[Row]:
    """Time the command with empty caches, and then on other data."""
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        paths = [Path(folder, f"{n}.csv") for n in (3, 4, 5, 6)]
        for path in paths:
            cbf.write(simulated(int(path.stem), 2000), path)

        def command(*words: object) -> None:
            line = [sys.executable, "-m", "bayescbf", *map(str, words)]
            subprocess.run(line, env=os.environ | caches, check=True, capture_output=True)

        later = cycle(paths[1:])
        yield Row(
            "`bayescbf fit`, first run ever",
            1,
            *race(partial(command, "fit", paths[0]), rounds=1),
            target="30 s",
        )
        yield Row(
            "`bayescbf fit`, later, on other data",
            1,
            *race(lambda: command("fit", next(later))),
            target="4 s",
        )
        yield Row("`bayescbf --help`", 1, *race(partial(command, "--help")), target="0.3 s")
        for when in ("first run", "later"):
            (timing,) = race(partial(command, "sample", paths[0], "--seed", 1), rounds=1)
            yield Row(f"`bayescbf sample` (3, 2000), {when}", 2, timing)


def backtest() -> Iterator[Row]:
    """Time the paper's exercise: five models, a window of 800, a fit at each of 674 origins."""
    Y, name = real("dow10-daily.csv", 3, 1483)
    models = {k: build_model(v) for k, v in ModelFile.read("application1").keys["models"].items()}
    cbf.backtest(Y[:815], models, 800, workers=1, progressbar=False)
    runs = (partial(cbf.backtest, Y, models, 800, workers=n, progressbar=False) for n in (2, 1))
    job = f"The paper's backtest, two workers against one, {name}"
    yield compared(job, 2, *race(*runs, rounds=3), "120 s, 1.6×")
