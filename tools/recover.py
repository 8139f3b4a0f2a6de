"""Fit simulated series, and count how often 95% intervals hold the truth.

python tools/recover.py [REPLICATIONS] also gives the level of `likelihood_ratio` at 5%.
"""

import sys

import numpy as np

import bayescbf as cbf
from bayescbf.evaluation.runner import run_blocks

DAYS, BLOCK = 2000, 20
S = 0.6 * np.eye(4) + 0.4
PHI = [
    [0.4, 0.3, 0.1, 0.1],
    [0.2, 0.3, 0.2, 0.1],
    [0.2, 0.3, 0.2, 0.1],
    [0.1, 0.2, 0.3, 0.1],
    [0.05, 0.1, 0.2, 0.3],
]
LINEAR = {"A": 0.5, "B": 0.82, "S": S}
CASES = {
    "log-correlation": (
        cbf.LogCorrelation(),
        {
            "phi": PHI,
            "scale": 0.3,
            "shape": 6,
            "skew": [0.1, -0.03],
            "sigma": 0.1,
            "nu": 10,
            "S": S,
        },
    ),
    "t-Wishart": (cbf.CBF(cbf.BEKK(), law="t-wishart"), {"nu1": 20, "nu2": 15, **LINEAR}),
    "t-Riesz": (cbf.CBF(cbf.BEKK(), law="t-riesz"), {"nu1": [8, 15, 25, 30], "nu2": 15, **LINEAR}),
    "F-Riesz": (
        cbf.CBF(cbf.BEKK(), law="f-riesz"),
        {"nu1": [15, 25, 30, 40], "nu2": [20, 25, 20, 15], **LINEAR},
    ),
    "score-driven": (
        cbf.CBF(cbf.ScoreDriven()),
        {"nu1": 25, "nu2": 20, "A": 0.6, "B": 0.77, "S": S},
    ),
}
SCALAR = cbf.BEKK(structure="scalar")
TESTS = {
    "CAW in CBF": (cbf.CAW(SCALAR), cbf.CBF(SCALAR), {"nu1": 20, **LINEAR}),
    "scalar in diagonal": (cbf.CBF(SCALAR), cbf.CBF(cbf.BEKK()), {"nu1": 25, "nu2": 25, **LINEAR}),
    "scalar in diagonal, free Ω": (
        cbf.CBF(SCALAR, False),
        cbf.CBF(cbf.BEKK(), False),
        {"nu1": 25, "nu2": 25, **LINEAR},
    ),
    "matrix-F in F-Riesz": (
        cbf.CBF(SCALAR),
        cbf.CBF(SCALAR, law="f-riesz"),
        {"nu1": 25, "nu2": 25, **LINEAR},
    ),
}


def replicate(_: None, job: tuple[str, range]) -> dict[str, np.ndarray]:
    """Mark the intervals that hold, or the tests that reject."""
    (name, seeds), rows = job, []
    for seed in seeds:
        if name in TESTS:
            smaller, larger, truth = TESTS[name]
            Y = smaller.simulate(truth, DAYS, burn=200, random_seed=seed)
            rows.append([cbf.likelihood_ratio(smaller.fit(Y), larger.fit(Y)).pvalue < 0.05])
            continue
        model, truth = CASES[name]
        Y = model.simulate(truth, DAYS, burn=200, random_seed=seed)
        fitted, true = model.fit(Y).coefficients(), model.fix(Y, truth).coefficients()["estimate"]
        # The sample fixes C₀, and so what the scale is a multiple of.
        rows.append(
            (abs(fitted["estimate"] - true) < 1.96 * fitted["std err"]).drop(
                "scale", errors="ignore"
            )
        )
    return {"marks": np.array(rows), "names": np.array(list(getattr(rows[0], "keys", list)()), str)}


def main(count: int) -> None:
    """Run the study, and print a line for each case."""
    starts = range(0, count, BLOCK)
    jobs = {f"{k} {s}": (k, range(s, min(s + BLOCK, count))) for k in CASES | TESTS for s in starts}
    options = {"workers": None, "client": None, "checkpoint": None, "progressbar": True}
    blocks = run_blocks("Recovery", replicate, None, jobs, **options)
    for name in CASES | TESTS:
        shares = np.concatenate([blocks[f"{name} {s}"]["marks"] for s in starts]).mean(axis=0)
        if name in TESTS:
            print(f"{name}: rejected in {shares[0]:.1%}")
        else:
            odd = blocks[f"{name} 0"]["names"][np.abs(shares - 0.95) > 0.0301]
            print(
                f"{name}: {shares.mean():.1%} on average, from {shares.min():.1%} to "
                f"{shares.max():.1%}; outside 92% to 98%: {', '.join(odd) or 'none'}"
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 400)
