"""Out-of-sample forecasts from rolling or expanding windows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from hashlib import sha256
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import MATRIX, asset_coords, assets_in, format_label
from bayescbf.data.reading import accept
from bayescbf.errors import ConvergenceWarning, InputError, require_count, warn
from bayescbf.evaluation.checkpoint import Block, Checkpoint
from bayescbf.evaluation.losses import LOSSES, measure
from bayescbf.evaluation.runner import run_blocks
from bayescbf.evaluation.scorecard import Backtest
from bayescbf.factor import Factor, FactorResult, as_forecast
from bayescbf.files import PathLike
from bayescbf.inference.maximum_likelihood import Estimate, estimate, reestimate
from bayescbf.model import Model, as_fit
from bayescbf.results.base import Result
from bayescbf.simulation import generator

_ORIGINS_IN_BLOCK = 50  # Each block starts afresh, so results do not depend on who runs it.
_COVERAGE = 0.9


class Forecaster(Protocol):
    """What `backtest` and `Factor` need of a model of your own."""

    def fit(self, Y: xr.DataArray) -> Any:
        """Return an object whose ``forecast(h)`` gives an (h, n, n) array or a `Forecast`.

        If it also has ``update(new_days)``, returning such an object, that is used between refits.
        Otherwise the model is fitted again at every origin.
        """


@dataclass(frozen=True)
class _Plan:
    Y: xr.DataArray
    models: dict[str, Any]
    window: int
    horizons: list[int]
    refit_every: int
    expanding: bool
    posterior: dict[str, Any] | None
    keep_forecasts: bool
    seed: int


class _Fitter:
    """Fits one model on successive windows, each from the last estimate."""

    def __init__(self, plan: _Plan) -> None:
        self.plan, self.previous = plan, dict[int, Estimate]()

    def fit(self, model: Any, window: xr.DataArray, origin: int) -> Any:
        if isinstance(model, Factor):
            structure, factors = model._reduce(window)
            return FactorResult(model, self.fit(model.model, factors, origin), structure)
        if not isinstance(model, Model):
            return model.fit(window.copy())  # A view would let it change, or see, other days.
        if self.plan.posterior is not None:
            seed = np.random.SeedSequence(self.plan.seed, spawn_key=(origin,))
            options: dict[str, Any] = {"cores": 1, **self.plan.posterior, "random_seed": seed}
            return model.sample(window, **options)
        observations, n = model._observe(window, None), window.shape[1]
        found = (
            reestimate(observations, self.previous[n])
            if n in self.previous
            else estimate(observations)
        )
        if not found.converged:
            raise InputError("The optimiser did not converge.")
        self.previous[n] = found
        return as_fit(observations, found)


def _score(plan: _Plan, fitted: Any, origin: int) -> Block:
    Y, steps = plan.Y.to_numpy(), np.array(plan.horizons)
    forecast = as_forecast(fitted.forecast(int(steps[-1])), int(steps[-1]), assets_in(plan.Y))
    mean = forecast.mean.to_numpy()[steps - 1]
    if not np.isfinite(mean).all():
        raise InputError("The forecast is not finite.")
    scores = measure((mean + mean.mT) / 2, Y[origin + steps])
    if isinstance(fitted, Result):
        log_score, pit = fitted._score_next(Y[origin + 1])
        scores["log_score"] = np.array(log_score)
        scores["coverage"] = np.mean(np.abs(pit - 0.5) < _COVERAGE / 2)
    return scores | ({"forecasts": mean} if plan.keep_forecasts else {})


def _run_block(plan: _Plan, job: tuple[str, range]) -> Block:
    (name, origins), fitter, n = job, _Fitter(plan), plan.Y.shape[1]
    h = len(plan.horizons)
    shapes = dict.fromkeys(LOSSES[:-1], (h,)) | {"weights": (h, n), "log_score": (), "coverage": ()}
    shapes |= {"forecasts": (h, n, n)} if plan.keep_forecasts else {}
    block = {key: np.full((len(origins), *shape), np.nan) for key, shape in shapes.items()}
    fitted: Any = None
    messages, doubtful = [""] * len(origins), 0
    for row, origin in enumerate(origins):
        due = row % plan.refit_every == 0
        if fitted is None and not due:  # The last fit failed, and its origins go with it.
            continue
        try:
            if due or not hasattr(getattr(fitted, "factors", fitted), "update"):
                window = plan.Y[0 if plan.expanding else origin + 1 - plan.window : origin + 1]
                fitted = fitter.fit(plan.models[name], window, origin)
                doubtful += not getattr(fitted, "converged", True)
            else:
                fitted = fitted.update(plan.Y[origin : origin + 1].copy())
            for key, values in _score(plan, fitted, origin).items():
                block[key][row] = values
        except Exception as error:  # A user's forecaster may raise anything; the run goes on.
            fitted, messages[row] = None, f"{type(error).__name__}: {error}"
    return block | {"message": np.array(messages), "doubtful": np.array([doubtful])}


def _identify(model: Any) -> str:
    """Describe a model in a way that is the same in another process."""
    if isinstance(model, Factor):
        return f"Factor({_identify(model.model)}, {model.rank}, {model.form})"
    if " at 0x" not in repr(model):
        return repr(model)
    return f"{type(model).__qualname__}{sorted(getattr(model, '__dict__', {}).items())}"


def _collect(plan: _Plan, origins: range, blocks: dict[str, list[Block]]) -> Backtest:
    def gather(key: str) -> np.ndarray:
        return np.array([np.concatenate([b[key] for b in own]) for own in blocks.values()])

    time = plan.Y.indexes["time"][origins]
    coords = {"model": list(blocks), "horizon": plan.horizons, "origin": time.rename("origin")}
    values = {key: gather(key) for key in LOSSES[:-1]}
    weights = gather("weights")
    values["turnover"] = np.abs(np.diff(weights, axis=1, prepend=np.nan)).sum(axis=-1)
    dims = ("model", "horizon", "origin")
    losses = xr.Dataset({key: (dims, x.swapaxes(1, 2)) for key, x in values.items()}, coords)
    density = xr.Dataset(
        {key: (dims[::2], gather(key)) for key in ("log_score", "coverage")},
        {dim: coords[dim] for dim in dims[::2]},
    )
    messages = gather("message")
    rows = [(list(blocks)[m], time[t], str(messages[m, t])) for m, t in np.argwhere(messages != "")]
    failures, forecasts = pd.DataFrame(rows, columns=["model", "origin", "message"]), None
    if plan.keep_forecasts:
        coords |= asset_coords(assets_in(plan.Y))
        forecasts = xr.DataArray(gather("forecasts").swapaxes(1, 2), coords, (*dims, *MATRIX), "Y")

    if rows:
        first = f"{rows[0][0]} at {format_label(rows[0][1])}, with {rows[0][2]}"
        if losses["frobenius"].isnull().all():
            raise InputError(f"Every fit failed. The first was {first}")
        warn(f"{len(rows)} fit(s) failed; see .failures. The first was {first}", ConvergenceWarning)
    if doubtful := gather("doubtful").sum():
        warn(
            f"{doubtful} posterior(s) mixed poorly. Give more draws in posterior=.",
            ConvergenceWarning,
        )
    return Backtest(losses, density, failures, forecasts)


def backtest(
    Y: Any,
    models: Mapping[str, Forecaster],
    window: int,
    horizons: int | Iterable[int] = (1, 5, 10),
    refit_every: int = 1,
    *,
    expanding: bool = False,
    posterior: bool | Mapping[str, Any] = False,
    keep_forecasts: bool = False,
    workers: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    random_seed: int | None = None,
    progressbar: bool = True,
) -> Backtest:
    """Forecast from every origin with the days up to it alone, and score the forecasts.

    Parameters
    ----------
    Y : array
    models : mapping
        By name: models, baselines, factor models of either, or your own `Forecaster`.
    window : int
        The number of days that each fit sees; if `expanding`, that the first sees.
    horizons : int or sequence of int
        Origins stop where the longest would pass the end, so that all horizons share them.
    refit_every : int
        Estimate at every so many origins, and run the filter on in between.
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
        For posteriors.
    progressbar : bool
    """
    if not isinstance(models, Mapping) or not models or not all(isinstance(x, str) for x in models):
        raise InputError('Give the models by name, as in {"cbf-har": CBF(HAR()), "ewma": EWMA()}.')
    for name, model in models.items():
        if isinstance(model, type) or not hasattr(model, "fit"):
            raise InputError(f"{name} is {model!r}. Give a model such as CBF(HAR()) or EWMA().")
    labelled = accept(Y, definite=any(isinstance(model, Model) for model in models.values()))
    steps = horizons if isinstance(horizons, Iterable) else [horizons]
    plan = _Plan(
        labelled.drop_attrs(deep=False),
        dict(models),
        require_count("window", window),
        sorted({require_count("Each horizon", step) for step in steps}),
        require_count("refit_every", refit_every),
        expanding,
        dict(posterior) if isinstance(posterior, Mapping) else {} if posterior else None,
        keep_forecasts,
        int(generator(random_seed).integers(2**63)),
    )
    if not plan.horizons or not (origins := range(window - 1, len(labelled) - plan.horizons[-1])):
        raise InputError(
            f"A window of {window} days and horizons {plan.horizons} leave nothing to forecast in "
            f"{len(labelled)} days. Shorten the window."
        )
    size = refit_every * (
        1 if plan.posterior is not None else max(5, _ORIGINS_IN_BLOCK // refit_every)
    )
    jobs = {
        f"{number}-{origins[start]}": (name, origins[start : start + size])
        for number, name in enumerate(models)
        for start in range(0, len(origins), size)
    }
    store = None
    if checkpoint is not None:
        settings = {k: v for k, v in vars(plan).items() if k not in ("Y", "models", "seed")}
        settings["data"] = [labelled.shape, sha256(np.ascontiguousarray(labelled).data).hexdigest()]
        settings["models"] = [(name, _identify(model)) for name, model in models.items()]
        settings["random_seed"] = None if plan.posterior is None else random_seed
        store = Checkpoint(checkpoint, settings)
    blocks = run_blocks(
        "Backtest",
        _run_block,
        plan,
        jobs,
        workers=workers,
        client=client,
        checkpoint=store,
        progressbar=progressbar,
    )
    by_model = {
        name: [blocks[key] for key, job in jobs.items() if job[0] == name] for name in models
    }
    return _collect(plan, origins, by_model)
