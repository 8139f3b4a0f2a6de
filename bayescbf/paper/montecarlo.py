"""Monte Carlo studies of the estimators and tests, as in the paper's Tables 1 and 2."""

from collections.abc import Hashable
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from bayescbf.core.likelihood import Presample
from bayescbf.data.array import default_assets, label
from bayescbf.data.observations import Observations
from bayescbf.evaluation.runner import Block, Checkpoint, run_blocks
from bayescbf.inference.maximum_likelihood import Estimate, estimate
from bayescbf.io.inputs import take
from bayescbf.models.cbf.asymptotics import KINDS
from bayescbf.models.cbf.bound import BoundConditional
from bayescbf.models.cbf.estimates import PaperEstimates
from bayescbf.models.cbf.model import ConditionalModel
from bayescbf.models.cbf.user_params import Theta, assets_of, read_params
from bayescbf.models.model_file import ModelFile, tidy
from bayescbf.models.registry import build_model, model_keys, normalised
from bayescbf.support.errors import InputError, require_count
from bayescbf.support.files import PathLike

if TYPE_CHECKING:
    from distributed import Client

ESTIMATORS = {"MLE": False, "two-step": True}  # Whether each targets the mean.
_BLOCK = 25
_WORTH_COMPILING = 2000  # Replications in the design.
_LEVEL = 0.05


@dataclass(frozen=True)
class Design:
    """What to simulate and what to fit."""

    truth: ConditionalModel
    fitted: ConditionalModel
    cases: dict[str, dict[str, object]]
    presample: Presample
    days: list[int]
    burn: int
    lags: list[int]
    replications: int
    seed: int

    @classmethod
    def read(cls, file: ModelFile) -> Self:
        """Read a model file that has [params], [study] and perhaps [[cases]]."""
        names = ("days", "burn", "lags", "replications", "seed", "fit")
        study = file.table("study", names, required=True)
        params = file.params
        cases = {}
        for number, table in enumerate(file.keys.get("cases", [{}]), 1):
            changes = tidy(table, ("name", *params), f"[[cases]] of {file.name}")
            name = str(changes.pop("name", number))
            if name in cases:
                raise InputError(f"Two cases in {file.name} are named {name!r}. Rename one.")
            cases[name] = params | changes
        fit = tidy(study.get("fit", {}), model_keys(), f"[study.fit] of {file.name}")
        inherited = {} if "dynamics" in fit else normalised(file.keys)

        def counts(name: str, default: list[int]) -> list[int]:
            return [
                require_count(name, x) for x in np.atleast_1d(study.get(name, default)).tolist()
            ]

        design = cls(
            build_model(file.keys),
            build_model(inherited | fit),
            cases,
            file.keys.get("presample"),
            counts("days", [1000]),
            require_count("burn", study.get("burn", 500), 0),
            counts("lags", []),
            require_count("replications", study.get("replications", 1000)),
            require_count("seed", study.get("seed", 0), 0),
        )
        if not all(isinstance(model, ConditionalModel) for model in (design.truth, design.fitted)):
            raise InputError('A study is of the paper\'s estimators: use family = "cbf" or "caw".')
        for case in cases.values():  # Refuse bad parameters now, not in every replication.
            read_params(design.truth, case, assets_of(case), None)
        return design


def _vector(theta: Theta, Omega: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """Put Ω in the place of θ's matrix, so that both estimators report the same parameters."""
    return np.concatenate([Omega[theta.rows, theta.columns], rest[theta.matrix.stop :]])


def _record(fit: PaperEstimates, lags: list[int]) -> Block:
    at = fit.asymptotics
    spread = at.derived_errors[0] if fit.model.targeting else at.theta.split(at.errors).Omega
    record = {
        "estimate": _vector(at.theta, fit.parameters.Omega, at.point),
        "error": _vector(at.theta, spread, at.errors),
    }
    if lags:
        tests = [fit.serial_test(lags, kind, True)[0] for kind in KINDS]
        record["pvalue"] = np.array([test["pvalue"] for test in tests])
        record["fallback"] = np.array([test["variance"] == "sample" for test in tests])
    return record


def _layout(design: Design, n: int) -> BoundConditional:
    """Give a sample that serves only to name and place the parameters."""
    return replace(design.fitted, targeting=False).bind(Observations.of(label(np.eye(n)[None])))


def _replicate(shared: tuple[Design, bool], job: tuple[str, int, range]) -> Block:
    (design, compiled), (case, days, replications) = shared, job
    params = design.cases[case]
    shape = (len(replications), len(ESTIMATORS))
    size = Theta(_layout(design, len(assets_of(params)))).size
    tests = (len(KINDS), len(design.lags))
    sizes = {"estimate": (size,), "error": (size,), "pvalue": tests, "fallback": tests}
    block = {name: np.full((*shape, *extent), np.nan) for name, extent in sizes.items()}
    block["failed"] = np.ones(shape, dtype=bool)
    for row, replication in enumerate(replications):
        key = (list(design.cases).index(case), days, replication)
        seed = np.random.SeedSequence(design.seed, spawn_key=key)
        known = dict[Hashable, Estimate]()
        try:
            Y = design.truth.simulate(
                params, days, burn=design.burn, presample=design.presample, random_seed=seed
            )
            data = design.fitted.bind(take(Y, True))
            data.require_enough_days()
            for column, targeting in enumerate(ESTIMATORS.values()):
                sample = data.under(replace(design.fitted, targeting=targeting))
                optimum = estimate(sample, known=known, compiled=compiled)
                if optimum.converged:
                    for name, values in _record(
                        sample.theory(optimum.parameters, False), design.lags
                    ).items():
                        block[name][row, column] = values
                    block["failed"][row, column] = False
        except (InputError, np.linalg.LinAlgError) as error:
            block["message"] = np.array(str(error))
    return block


def _true_values(design: Design, params: dict[str, object]) -> pd.Series:
    """Give the truth in the fitted model's parameters; NaN if that model is another kind."""
    n = len(assets_of(params))
    layout = _layout(design, n)
    theta = Theta(layout)
    truth = read_params(design.truth, params, default_assets(n), None)[0]
    if design.truth.innovation != design.fitted.innovation or (
        truth.full and design.fitted.dynamics.structure != "full"
    ):
        return pd.Series(np.nan, theta.names)
    embedded = layout.embed(truth, design.truth)
    return pd.Series(theta.pack(embedded, embedded.Omega), theta.names)


def _estimate_table(truth: pd.Series, runs: Block) -> pd.DataFrame:
    estimates, errors = (pd.DataFrame(runs[k], columns=truth.index) for k in ("estimate", "error"))
    covered = ((estimates - truth).abs() <= 1.959964 * errors).astype(float)
    columns = {
        "true": truth,
        "bias": estimates.mean() - truth,
        "sd": estimates.std(),
        "mean_se": errors.mean(),
        "median_se": errors.median(),
        "coverage": covered.where(errors.notna() & truth.notna()).mean(),
        "no_se": errors.isna().sum(),
    }
    return pd.DataFrame(columns).rename_axis("parameter")


def _test_table(lags: list[int], runs: Block) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([KINDS, lags], names=["residuals", "lag"])
    pvalues, fallbacks = (
        pd.DataFrame(runs[k].reshape(-1, len(index)), columns=index) for k in ("pvalue", "fallback")
    )
    return pd.DataFrame(
        {"rejected": (pvalues < _LEVEL).mean(), "fallbacks": fallbacks.sum().astype(int)}
    )


def montecarlo(
    design: Design,
    replications: int | None = None,
    *,
    workers: int | None = None,
    client: "Client | None" = None,
    checkpoint: PathLike | None = None,
    progressbar: bool = True,
) -> dict[str, pd.DataFrame]:
    """Run a design, and tabulate the ``estimates`` and, if it has lags, the ``tests``.

    Each replication has its own seed, so results depend neither on the workers nor on
    how many other replications there are. Failed fits are counted and left out.
    """
    count = (
        design.replications if replications is None else require_count("replications", replications)
    )
    cells = [(case, days) for case in design.cases for days in design.days]
    starts = range(0, count, _BLOCK)
    jobs = {
        f"{cell}-{start}-{stop}": (case, days, range(start, stop))
        for start in starts
        for cell, (case, days) in enumerate(cells)
        for stop in [min(start + _BLOCK, count)]
    }
    settings = {k: v for k, v in asdict(design).items() if k != "replications"}
    settings |= {"truth": design.truth, "fitted": design.fitted}
    blocks = run_blocks(
        "Monte Carlo",
        _replicate,
        (design, count * len(cells) >= _WORTH_COMPILING),
        jobs,
        workers=workers,
        client=client,
        checkpoint=None if checkpoint is None else Checkpoint(checkpoint, settings),
        progressbar=progressbar,
    )
    if all(block["failed"].all() for block in blocks.values()):
        message = next((str(b["message"]) for b in blocks.values() if "message" in b), "")
        raise InputError(f"Every replication failed. {message or 'No fit converged.'}")

    tables: dict[str, dict[tuple[str, int, str], pd.DataFrame]] = {"estimates": {}, "tests": {}}
    for case, days in cells:
        of_case = [blocks[key] for key, job in jobs.items() if job[:2] == (case, days)]
        for column, estimator in enumerate(ESTIMATORS):
            failed = np.concatenate([block["failed"][:, column] for block in of_case])
            runs = {
                name: np.concatenate([block[name][:, column] for block in of_case])[~failed]
                for name in ("estimate", "error", "pvalue", "fallback")
            }
            key = (case, days, estimator)
            truth = _true_values(design, design.cases[case])
            tables["estimates"][key] = _estimate_table(truth, runs).assign(failed=failed.sum())
            if design.lags:
                tables["tests"][key] = _test_table(design.lags, runs).assign(failed=failed.sum())
    names = ["case", "days", "estimator"]
    return {name: pd.concat(parts, names=names) for name, parts in tables.items() if parts}
