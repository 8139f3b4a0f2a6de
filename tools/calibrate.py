"""Simulation-based calibration (Talts et al., 2018): python tools/calibrate.py [REPLICATIONS].

Parameters come from the priors by SciPy, data from the model, and draws from `sample`. If the
sampler is right, the true values' ranks among the draws are uniform. The script draws
docs/images/calibration.png, and fails if a rank's ECDF leaves the simultaneous band.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import linalg, stats

import bayescbf as cbf
from bayescbf.evaluation.runner import run_blocks
from bayescbf.inference.nuts import run_nuts
from bayescbf.inference.objective import Objective
from bayescbf.support.progress import Job

MODELS = {"BEKK(1,1)": cbf.CBF(cbf.BEKK(), False), "HAR(1,5,22)": cbf.CBF(cbf.HAR(), False)}
MODELS = {f"CBF-{name}, free Ω": model for name, model in MODELS.items()}
MODELS["log-correlation"] = cbf.LogCorrelation((1, 5))
DAYS, KEPT, THIN, BLOCK = 300, 99, 8, 10
SCALE, START = np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([[1.5, 0.5], [0.5, 1.0]])


def draw_truth(terms: int, rng: np.random.Generator) -> tuple[dict, dict]:
    """Give priors that do not depend on the data, and one draw from them."""
    priors = {
        "persistence": cbf.Prior("Beta", alpha=8, beta=2),
        "shares": cbf.Prior("Dirichlet", a=[3] * terms),
        "Omega": cbf.Prior("MatrixF", nu1=10, nu2=10, scale=SCALE),
        "nu1": cbf.Prior("LogNormal", mu=3, sigma=0.4),
        "nu2": cbf.Prior("LogNormal", mu=3, sigma=0.4),
    }
    roots = np.sqrt(rng.beta(8, 2, 2) * rng.dirichlet([3] * terms, 2).T)
    Omega = stats.invwishart.rvs(
        10, stats.wishart.rvs(10, SCALE, random_state=rng), random_state=rng
    )
    nu1, nu2 = rng.lognormal(3, 0.4, 2)  # Their bounds, 1 and 3, have a prior mass of 1e-6.
    truth = {"nu1": nu1, "nu2": nu2, "Omega": Omega}
    return priors, truth | ({"A": roots[0], "B": roots[1]} if terms == 2 else {"A": roots})


def rank_log_correlation(model: cbf.LogCorrelation, rng: np.random.Generator) -> tuple[dict, int]:
    """Rank the true parameters of four assets. The constants are known, as Ω's prior is above."""
    choices = {
        "persistence": (cbf.Prior("Beta", alpha=8, beta=3), rng.beta(8, 3, 5)),
        "contrast": (cbf.Prior("Normal", mu=0, sigma=0.1), rng.normal(0, 0.1, (5, 1))),
        "scale": (cbf.Prior("LogNormal", mu=-1.3, sigma=0.2), rng.lognormal(-1.3, 0.2)),
        "shape": (cbf.Prior("LogNormal", mu=2, sigma=0.4), rng.lognormal(2, 0.4)),
        "skew": (cbf.Prior("Normal", mu=0, sigma=0.1), rng.normal(0, 0.1, 2)),
        "sigma": (cbf.Prior("LogNormal", mu=-2.3, sigma=0.2), rng.lognormal(-2.3, 0.2)),
        "nu": (cbf.Prior("LogNormal", mu=2.5, sigma=0.35), rng.lognormal(2.5, 0.35)),
    }
    priors, drawn = ({name: pair[i] for name, pair in choices.items()} for i in (0, 1))
    phi = drawn["persistence"][:, None] / 2 + drawn["contrast"] @ linalg.helmert(2)
    S = 0.6 * np.eye(4) + 0.4
    truth = {k: drawn[k] for k in list(drawn)[2:]} | {"phi": phi, "S": S}
    truth |= {"driver_mean": np.zeros((2, 4))}
    Y = model.simulate(truth, DAYS, presample=S, random_seed=rng)
    sample = model.fix(Y, truth, presample=S).bound
    objective = Objective(sample.specification(priors), jacobian=True, compiled=True)
    draws = run_nuts(
        objective, sample, rng, Job("", None), draws=KEPT * THIN, tune=300, chains=1, cores=1
    )
    by_name = {}
    for name, value in drawn.items():
        below = (draws.variables[name][0, ::THIN] < value).sum(axis=0)
        by_name |= {f"{name}{list(at[:1]) or ''}": below[at] for at in np.ndindex(below.shape)}
    return by_name, int(draws.statistics["diverging"].sum())


def rank_block(_: None, job: tuple[str, range]) -> dict[str, np.ndarray]:
    """Rank each true parameter, and the true log-likelihood, among thinned draws."""
    (name, replications), ranks, divergences = job, [], []
    model = MODELS[name]
    for replication in replications:
        rng = np.random.default_rng([list(MODELS).index(name), replication])
        if isinstance(model, cbf.LogCorrelation):
            by_name, diverged = rank_log_correlation(model, rng)
            ranks.append(list(by_name.values()))
            divergences.append(diverged)
            continue
        priors, truth = draw_truth(len(model.dynamics.terms), rng)
        Y = model.simulate(truth, DAYS, presample=START, random_seed=rng)
        options = {"priors": priors, "presample": START, "random_seed": rng}
        posterior = model.sample(Y, KEPT * THIN, chains=1, cores=1, **options)
        tree, fixed = posterior.log_likelihood(), model.fix(Y, truth, presample=START)
        by_name = {
            "log-likelihood": (
                tree["log_likelihood"]["Y"][0, ::THIN].sum("time") < fixed.loglik
            ).sum()
        }
        for variable in truth:
            below = (tree["posterior"][variable][0, ::THIN] < fixed.params[variable]).sum("draw")
            for at in np.ndindex(below.shape):
                if not at or at[-2] == at[-1] or (variable == "Omega" and at == (1, 0)):
                    by_name[f"{variable}{list(at[:2]) or ''}"] = below[at]
        ranks.append([int(rank) for rank in by_name.values()])
        divergences.append(posterior.divergences)
    return {
        "ranks": np.array(ranks),
        "names": np.array(list(by_name)),
        "divergences": np.array(divergences),
    }


def band(count: int, curves: int, levels: np.ndarray) -> np.ndarray:
    """Find by simulation a band that holds all the ECDFs together with probability 95%."""
    cells = np.random.default_rng(0).multinomial(count, [1 / (KEPT + 1)] * (KEPT + 1), 100_000)
    table, totals = np.arange(count + 1)[:, None], cells.cumsum(axis=1)[:, :-1]
    tails = np.minimum(
        stats.binom.cdf(table, count, levels), stats.binom.sf(table - 1, count, levels)
    )
    gamma = np.quantile(tails[totals, np.arange(KEPT)].min(axis=1), 0.05 / curves)
    return stats.binom.ppf([[gamma], [1 - gamma]], count, levels) / count


def main(count: int) -> int:
    """Run the study, draw it, and give the number of curves that leave the band."""
    starts = range(0, count, BLOCK)
    jobs = {f"{m} {s}": (m, range(s, min(s + BLOCK, count))) for m in MODELS for s in starts}
    options = {"workers": None, "client": None, "checkpoint": None, "progressbar": True}
    blocks = run_blocks("Calibration", rank_block, None, jobs, **options)
    figure, grid = plt.subplots(1, 3, figsize=(14, 4.6), sharey=True, layout="constrained")
    levels, outside = np.arange(1, KEPT + 1) / (KEPT + 1), 0
    for axes, name in zip(grid, MODELS, strict=True):
        of_model = [blocks[f"{name} {start}"] for start in starts]
        ranks = np.concatenate([block["ranks"] for block in of_model])
        ecdf = (ranks[:, :, None] <= np.arange(KEPT)).mean(axis=0)
        low, high = band(count, len(ecdf), levels)
        left = of_model[0]["names"][((ecdf < low) | (ecdf > high)).any(axis=1)]
        divergences = sum(block["divergences"].sum() for block in of_model)
        print(
            f"{name}: {len(left)} of {len(ecdf)} outside {left}; "
            f"{divergences} divergences in {count * KEPT * THIN} draws"
        )
        outside += len(left)
        axes.set_prop_cycle(color=plt.colormaps["tab20"].colors)
        axes.fill_between(levels, low - levels, high - levels, color="0.92")
        axes.plot(levels, (ecdf - levels).T, lw=1, label=list(of_model[0]["names"]))
        axes.set(title=f"{name}, {count} simulated series", xlabel="fractional rank")
        axes.legend(
            fontsize=8, ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.15), frameon=False
        )
    grid[0].set_ylabel("ECDF less the uniform's")
    figure.savefig(Path(__file__).parent.parent / "docs" / "images" / "calibration.png", dpi=100)
    return outside


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 400))
