"""Out-of-sample forecasts from rolling or expanding windows."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.core.model import Forecaster, as_family, require_model
from bayescbf.data.array import MATRIX, as_numbers, asset_coords, format_label
from bayescbf.data.observations import Observations
from bayescbf.data.types import Labels, RegressorsLike, TableLike, WeightsLike
from bayescbf.evaluation import scorer as universe
from bayescbf.evaluation.dense_scorer import DenseScorer
from bayescbf.evaluation.distributions import SCORES, RiskSettings
from bayescbf.evaluation.losses import LOSSES, Loss
from bayescbf.evaluation.plan import Plan, RefitWindow
from bayescbf.evaluation.positions import PositionsByDay
from bayescbf.evaluation.runner import Block, Checkpoint, run_blocks
from bayescbf.evaluation.scorecard import Backtest
from bayescbf.evaluation.scorer import Scorer
from bayescbf.evaluation.training import Trainer
from bayescbf.forecast.predictor import METHODS
from bayescbf.io.inputs import require_suited, take
from bayescbf.support.errors import (
    ConvergenceWarning,
    InputError,
    require_choice,
    require_count,
    require_positive,
    warn,
)
from bayescbf.support.files import PathLike
from bayescbf.support.numerics import generator

if TYPE_CHECKING:
    from distributed import Client

LEVELS = (0.01, 0.025, 0.05)
_ORIGINS_IN_BLOCK = 50  # Each block starts afresh, so results do not depend on who runs it.


def scorer_for(days: Observations) -> type[Scorer]:
    """Choose the faster scorer where the days allow it."""
    return Scorer if days.is_ragged else DenseScorer


def _run(
    plan: Plan, trainer: Trainer, window: RefitWindow, model: Forecaster
) -> tuple[list[Block], str]:
    """Fit at the first origin and score them all. After a failure, say what went wrong."""
    scored: list[Block] = []
    try:
        history = trainer.train(model, window.sample)
        scored.extend(scorer_for(plan.days)(plan, window, history).blocks())
    except Exception as error:  # A user's forecaster may raise anything; the run goes on.
        return scored, f"{type(error).__name__}: {error}"
    return scored, ""


def run_block(plan: Plan, job: tuple[list[str], range]) -> Block:
    """Run some models over some origins, and give arrays by (model, origin).

    A failure takes the origins up to the next fit with it.
    """
    names, origins = job
    trainer = Trainer(plan.expanding, plan.horizons[-1], plan.posterior)
    size = len(names), len(origins)
    block = {
        key: np.full((*size, *shape), np.nan)
        for key, shape in scorer_for(plan.days).shapes(plan).items()
    }
    messages = np.full(size, "", dtype=object)
    for first in range(0, len(origins), plan.refit_every):
        if plan.posterior is not None:
            seed = np.random.SeedSequence(plan.seed, spawn_key=(origins[first],))
            trainer.posterior = {"cores": 1, **plan.posterior, "random_seed": seed}
        window = RefitWindow(plan, origins[first : first + plan.refit_every])
        for i, name in enumerate(names):
            scored, message = _run(plan, trainer, window, plan.models[name])
            row = first
            for scores in scored:
                for key, values in scores.items():
                    block[key][i, row : row + len(values)] = values
                row += len(values)
            if message:
                messages[i, row] = message
    return block | {"message": messages.astype(str), "doubtful": np.array(trainer.doubtful)}


def _groups(models: Mapping[str, Forecaster]) -> list[list[str]]:
    """Gather the names of models that have a part in common, which is then fitted once."""
    groups: list[list[str]] = []
    parts = {name: as_family(model).parts() for name, model in models.items()}
    for name, model_parts in parts.items():
        linked = [g for g in groups if any(x in parts[other] for other in g for x in model_parts)]
        groups = [g for g in groups if g not in linked] + [[*(x for g in linked for x in g), name]]
    return groups


def _returns(plan: Plan, origins: range) -> np.ndarray:
    """Give the portfolios' returns over the days up to each step, by (portfolio, step, origin)."""
    days = plan.days
    steps = np.array(plan.risk_steps)
    eligible = universe.eligible(days, plan.min_age)
    returns = np.nan_to_num(days.require_returns())  # While its market is shut, a price stands.
    realized = np.full((len(plan.risk.portfolios), len(steps), len(origins)), np.nan)
    for i, t in enumerate(origins):
        payoff = plan.risk.payoff(t, eligible[t])
        ahead = slice(t + 1, t + 1 + steps[-1])
        is_observed = days.observed[ahead].cumprod()[steps - 1] > 0
        unpriced = days.present[ahead].cumsum(axis=0)[steps - 1] == 0
        is_held = payoff.deltas != 0
        # Equal weights are on whichever assets there are, and given ones on just those.
        is_lacking = is_held @ unpriced.T & (plan.risk.positions is not None)
        is_known = is_held @ ~unpriced.T & ~is_lacking & is_observed
        sums = returns[ahead].cumsum(axis=0)[steps - 1]
        realized[..., i] = np.where(is_known, payoff.gains(sums).T, np.nan)
    return realized


def _risk(plan: Plan, origins: range, values: np.ndarray, coords: dict[str, Labels]) -> xr.Dataset:
    realized = _returns(plan, origins)
    dims = ("model", "portfolio", "horizon", "origin", "level")
    bounds, shortfalls = values.transpose(3, 0, 2, 5, 1, 4)
    breach = -realized[..., None] > bounds
    known = np.isfinite(realized[..., None] + bounds)
    variables = {
        "value_at_risk": (dims, bounds),
        "expected_shortfall": (dims, shortfalls),
        "breach": (dims, breach if known.all() else np.where(known, breach, np.nan)),
        "return": (dims[1:4], realized),
    }
    names = plan.risk.portfolios
    labels = {"portfolio": names, "horizon": plan.risk_steps, "level": plan.risk.levels}
    is_money = plan.risk.positions is not None and plan.risk.positions.is_money
    risk = xr.Dataset(variables, coords | labels, {"units": "money"} if is_money else {})
    return risk if len(names) > 1 else risk.isel(portfolio=0, drop=True)


def _collect(plan: Plan, origins: range, blocks: dict[str, list[Block]], doubtful: int) -> Backtest:
    def gather(key: str) -> np.ndarray:
        return np.array(
            [np.concatenate([b[key] for b in model_blocks]) for model_blocks in blocks.values()]
        )

    time = plan.days.time[origins]
    observed = plan.days.observed
    coords = {"model": list(blocks), "horizon": plan.horizons, "origin": time.rename("origin")}
    scorer = scorer_for(plan.days)
    names = [*scorer.losses, *plan.losses, *plan.risk.scores, "inside"]
    values = {key: gather(key) for key in names}
    for name, weights in scorer.turnovers.items():
        values[name] = np.abs(np.diff(gather(weights), axis=1, prepend=np.nan)).sum(axis=-1)
    dims = ("model", "horizon", "origin")
    ahead = np.add.outer(plan.horizons, origins)
    both = universe.eligible(plan.days, plan.min_age)[origins] & plan.days.present[ahead]
    scored = observed[ahead] & both.any(axis=-1)
    arrays = {key: (dims, np.where(scored, x.swapaxes(1, 2), np.nan)) for key, x in values.items()}
    losses = xr.Dataset(arrays, coords | ({} if scored.all() else {"scored": (dims[1:], scored)}))
    names = ["log_score", "coverage"] + ["own_coverage"] * (plan.risk.method == "bootstrap")
    density = xr.Dataset(
        {k: (dims[::2], np.where(observed[np.add(origins, 1)], gather(k), np.nan)) for k in names},
        {dim: coords[dim] for dim in dims[::2]},
    )
    losses.attrs |= scorer.attrs(plan.days)
    messages = gather("message")
    rows = [(list(blocks)[m], time[t], str(messages[m, t])) for m, t in np.argwhere(messages != "")]
    failures = pd.DataFrame(rows, columns=["model", "origin", "message"])
    forecasts = None
    if plan.keep_forecasts:
        labels = coords | asset_coords(plan.days.assets)
        forecasts = xr.DataArray(gather("forecasts").swapaxes(1, 2), labels, (*dims, *MATRIX), "Y")

    if rows:
        first = f"{rows[0][0]} at {format_label(rows[0][1])}, with {rows[0][2]}"
        if losses["frobenius"].isnull().all():
            raise InputError(f"Every fit failed. The first was {first}")
        warn(f"{len(rows)} fit(s) failed; see .failures. The first was {first}", ConvergenceWarning)
    if doubtful:
        warn(
            f"{doubtful} posterior(s) mixed poorly. Give more draws in posterior=.",
            ConvergenceWarning,
        )
    coverage = losses["inside"].rename("coverage") if plan.risk.method else None
    summed = None if plan.days.returns is None else _risk(plan, origins, gather("risk"), coords)
    risk = None if summed is None else summed.sel(horizon=1, drop=True)
    losses = losses.drop_vars("inside")
    return Backtest(losses, density, failures, forecasts, coverage, risk, summed)


def _risk_settings(
    days: Observations,
    method: str | None,
    half_life: float | None,
    weights: WeightsLike | None,
    levels: float | Iterable[float] | None,
    scores: str | Iterable[str],
    window: int,
) -> RiskSettings:
    if method is not None:
        require_choice("method", method, METHODS)
    scores = tuple(dict.fromkeys([scores] if isinstance(scores, str) else scores))
    for name in scores:
        require_choice("score", name, SCORES)
        if method is None:
            raise InputError(f"{name} is found from draws. Give method='bootstrap' with it.")
    if days.returns is None and not ((weights is None or scores) and levels is None):
        raise InputError("weights and levels describe a value at risk, which needs returns=.")
    if half_life is not None and method != "bootstrap" and days.returns is None:
        raise InputError('half_life belongs to the bootstrap. Give method="bootstrap" with it.')
    if half_life is not None:
        require_positive("half_life", half_life)
    tails = np.unique(as_numbers(LEVELS if levels is None else levels, "levels"))
    if not (tails.size and 0 < tails[0] <= tails[-1] <= 0.5):
        raise InputError(f"levels are the tails' probabilities, such as 0.01, not {levels}.")
    positions = (
        None if weights is None else PositionsByDay.of(weights, days, min(window, len(days)) - 1)
    )
    if positions and len(positions.names) > 1 and any("portfolio" in name for name in scores):
        raise InputError("A portfolio's scores are of one. Leave them out, or give one portfolio.")
    return RiskSettings(method, half_life, positions, days.differenced, tails, scores)


def _user_losses(losses: Mapping[str, Loss] | None, days: Observations) -> dict[str, Loss]:
    losses = losses or {}
    if not isinstance(losses, Mapping):
        raise InputError('Give your losses by name, as in {"mine": lambda forecast, actual: ...}.')
    n = days.n
    scorer = scorer_for(days)
    taken = (
        *LOSSES,
        *scorer.losses,
        *scorer.turnovers,
        *scorer.turnovers.values(),
        *scorer.reserved,
        "inside",
        "weights",
        "log_score",
        "coverage",
        "own_coverage",
        "risk",
    )
    for name, loss in losses.items():
        if name in (*taken, "forecasts", "message", "doubtful", "model", "horizon", "origin"):
            raise InputError(f"The name {name!r} is taken. Give your loss another.")
        if not callable(loss) or np.ndim(loss(np.eye(n) + 0.5, np.eye(n) + 1.0)):
            raise InputError(f"The loss {name} must turn a forecast and a matrix into one number.")
    return dict(losses)


def backtest(
    Y: TableLike | Observations,
    models: Mapping[str, Forecaster],
    window: int,
    horizons: int | Iterable[int] = (1, 5, 10),
    refit_every: int = 1,
    *,
    returns: TableLike | None = None,
    exog: RegressorsLike | None = None,
    method: str | None = None,
    weights: WeightsLike | None = None,
    levels: float | Iterable[float] | None = None,
    half_life: float | None = None,
    losses: Mapping[str, Loss] | None = None,
    scores: str | Iterable[str] = (),
    min_age: int = 1,
    expanding: bool = False,
    posterior: bool | Mapping[str, object] = False,
    keep_forecasts: bool = False,
    workers: int | None = None,
    client: "Client | None" = None,
    checkpoint: PathLike | None = None,
    random_seed: int | None = None,
    progressbar: bool = True,
) -> Backtest:
    """Forecast from every origin with the days up to it alone, and score the forecasts.

    Parameters
    ----------
    Y : array
        Matrices, or a `panel`. Where assets come and go, each day is scored on those present both
        at the origin and on that day.
    models : mapping
        By name: models, baselines, factor models of either, or your own `Forecaster`.
    window : int
        The number of days that each fit sees; if `expanding`, that the first sees.
    horizons : int or sequence of int
        Origins stop where the longest would pass the end, so that all horizons share them.
    refit_every : int
        Estimate at every so many origins, and run the filter on in between.
    returns, exog : frame or array, optional
        As for ``fit``. With returns, the result has ``risk``. Regressors go to the models that take
        them, and are held at the origin's values.
    method : {"simulation", "bootstrap"}, optional
        Score this kind of interval at every horizon. By default only each model's own distribution
        is scored, one step ahead, which needs no paths.
    weights, levels : optional
        The portfolio and the tails in ``risk``: by default equal weights, at 0.01, 0.025 and 0.05.
        A `Portfolio` is valued at each origin's closes, with its latest positions by then, and
        gives figures in its money. Several add the dimension ``portfolio``.
    half_life : float, optional
        As for ``forecast``.
    losses : mapping, optional
        More losses by name: functions of an n x n forecast and the matrix that then came.
    scores : sequence of str
        Scores of 99 paths of `method`, at every horizon: ``"crps"`` of the variances,
        ``"portfolio_crps"`` of the portfolio's, and ``"energy"`` of the matrix. The shares
        ``"portfolio_coverage"`` and ``"correlation_coverage"`` are those inside 90% intervals.
    min_age : int
        Where assets come and go: how many days one must have had, to be scored.
    expanding : bool
    posterior : bool or mapping
        Forecast from posteriors in place of point estimates; a mapping is passed to ``sample``.
    keep_forecasts : bool
    workers : int, optional
        The number of local processes; by default one for each core.
    client : distributed.Client, optional
        A Dask cluster to use in their place.
    checkpoint : path, optional
        A folder for finished blocks, from which the same call resumes.
    random_seed : int, optional
        For posteriors, and for the paths of `method`.
    progressbar : bool

    Returns
    -------
    Backtest
        Print it for the table of losses.

    Examples
    --------
    >>> models = {"CBF": model, "EWMA": cbf.EWMA(0.7)}
    >>> backtest(Y, models, 200, [1, 3], refit_every=20, workers=1).losses["stein"].shape
    (2, 2, 38)
    """
    if not isinstance(models, Mapping) or not models or not all(isinstance(x, str) for x in models):
        raise InputError('Give the models by name, as in {"cbf-har": CBF(HAR()), "ewma": EWMA()}.')
    for name, model in models.items():
        require_model(name, model)
    families = [as_family(model) for model in models.values()]
    if exog is not None and not any(family.takes_exog for family in families):
        raise InputError(
            "None of the models takes regressors. Leave out exog=, or add LogCorrelation."
        )
    for family in families:
        require_suited(family, Y)
    definite = any(x.needs_definite for x in families)
    ragged = all(x.takes_absence for x in families)
    days = take(Y, definite, False, returns, exog, ragged)
    scorer = scorer_for(days)
    scorer.require_suited(require_count("min_age", min_age))
    steps = horizons if isinstance(horizons, Iterable) else [horizons]
    plan = Plan(
        days,
        dict(models),
        require_count("window", window),
        sorted({require_count("Each horizon", step) for step in steps}),
        require_count("refit_every", refit_every),
        expanding,
        dict(posterior) if isinstance(posterior, Mapping) else {} if posterior else None,
        keep_forecasts,
        int(generator(random_seed).integers(2**63)),
        _risk_settings(days, method, half_life, weights, levels, scores, window),
        _user_losses(losses, days),
        min_age,
    )
    origins = range(window - 1, len(days) - max(plan.horizons, default=len(days)))
    if not origins:
        raise InputError(
            f"A window of {window} days and horizons {plan.horizons} leave nothing to forecast in "
            f"{len(days)} days. Shorten the window."
        )
    twice = set(plan.losses) & set(plan.risk.scores)
    if twice:
        raise InputError(f"{twice.pop()} is both a score and a loss of yours. Rename yours.")
    if plan.risk.positions is not None:
        universe.warn_if_absent(plan.risk.positions.is_held(origins), days, min_age, origins)
    size = refit_every * (
        1
        if plan.posterior is not None
        else max(scorer.least_fits, _ORIGINS_IN_BLOCK // refit_every)
    )
    jobs = {
        f"{number}-{origins[start]}": (names, origins[start : start + size])
        for number, names in enumerate(_groups(models))
        for start in range(0, len(origins), size)
    }
    store = None
    if checkpoint is not None:
        settings = {k: v for k, v in vars(plan).items() if k not in ("days", "seed")}
        settings["data"] = days.values, days.observed, days.returns, days.exog, days.ranges
        settings["random_seed"] = random_seed if method or plan.posterior is not None else None
        store = Checkpoint(checkpoint, settings)
    blocks = run_blocks(
        "Backtest",
        run_block,
        plan,
        jobs,
        workers=workers,
        client=client,
        checkpoint=store,
        progressbar=progressbar,
    )
    by_model: dict[str, list[Block]] = {name: [] for name in models}
    for key, (names, _) in jobs.items():
        for i, name in enumerate(names):
            by_model[name].append({k: x[i] for k, x in blocks[key].items() if x.ndim})
    return _collect(plan, origins, by_model, sum(int(x["doubtful"]) for x in blocks.values()))
