"""Run the named benchmarks, or all of them, and print one table."""

import argparse
import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks import custom, daily, gradients, jobs, release, scale, universes

BENCHMARKS = {
    "release": release.against_the_release,
    "gradient": gradients.against_the_graph,
    "kernel": gradients.share_of_dgemm,
    "steps": gradients.parts_of_the_kernel,
    "custom": custom.gradient_and_paths,
    "refit": custom.against_the_built_in,
    "fit": jobs.fit,
    "sample": jobs.sample,
    "process": jobs.whole_process,
    "backtest": jobs.backtest,
    "log-correlation": daily.log_correlation,
    "risk": daily.risk,
    "morning": daily.morning,
    "bars": daily.bars,
    "universe": universes.speed,
    "rivals": universes.rivals,
    "update": universes.morning,
    "largest": universes.largest,
    "assets": universes.by_assets,
    "portfolios": universes.portfolios,
    "files": scale.small_files,
    "days": scale.ten_times_the_days,
    "memory": scale.peak_memory,
    "factor": scale.factor,
    "realize": scale.realize,
    "read": scale.read,
}


def hardware() -> str:
    """Describe the machine and the software."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((x.split(": ")[1] for x in lines if "model name" in x), platform.processor())
    vectors = "AVX-512" if any("avx512f" in line for line in lines) else "no AVX-512"
    software = ", ".join(f"{x} {version(x)}" for x in ("pymc", "pytensor", "numba", "nutpie"))
    return (
        f"{name}, {os.cpu_count()} cores, {vectors}; Python {platform.python_version()}, {software}"
    )


def main() -> None:
    """Print each row as soon as it is measured."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"unknown: {', '.join(sorted(unknown))}")
    print(f"{hardware()}\nTimes are medians, ± half the interquartile range.\n")
    print("| Job | Threads | Measured | Baseline | Ratio |\n|---|---|---|---|---|")
    for name in names:
        print(f"Measuring {name}", file=sys.stderr, flush=True)
        for row in BENCHMARKS[name]():
            print(f"| {' | '.join(map(str, row))} |", flush=True)


if __name__ == "__main__":
    main()
