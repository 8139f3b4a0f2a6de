"""Out-of-sample forecasts from rolling or expanding windows."""

from collections.abc import Iterable, Mapping
from hashlib import sha256
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import MATRIX, asset_coords, format_label
from bayescbf.evaluation.checkpoint import Block, Checkpoint
from bayescbf.evaluation.losses import LOSSES
from bayescbf.evaluation.rolling import Plan, run_block
from bayescbf.evaluation.runner import run_blocks
from bayescbf.evaluation.scorecard import Backtest
from bayescbf.families.contract.family import Family
from bayescbf.families.foreign import as_family
from bayescbf.io.inputs import take
from bayescbf.support.errors import ConvergenceWarning, InputError, require_count, warn
from bayescbf.support.files import PathLike
from bayescbf.support.seeds import generator

_ORIGINS_IN_BLOCK = 50  # Each block starts afresh, so results do not depend on who runs it.


class Forecaster(Protocol):
    """What `backtest` and `Factor` need of a model of your own."""

    def fit(self, Y: xr.DataArray) -> Any:
        """Return an object whose ``forecast(h)`` gives an (h, n, n) array or a `Forecast`.

        If it also has ``update(new_days)``, returning such an object, that is used between refits.
        Otherwise the model is fitted again at every origin.
        """


def _identify(model: Any) -> str:
    """Describe a model in a way that is the same in another process."""
    if isinstance(model, Family) and hasattr(model, "model"):  # It may wrap a user's own.
        settings = (x if name != "model" else _identify(x) for name, x in vars(model).items())
        return f"{type(model).__name__}({', '.join(map(str, settings))})"
    if " at 0x" not in repr(model):
        return repr(model)
    return f"{type(model).__qualname__}{sorted(getattr(model, '__dict__', {}).items())}"


def _collect(plan: Plan, origins: range, blocks: dict[str, list[Block]]) -> Backtest:
    def gather(key: str) -> np.ndarray:
        return np.array([np.concatenate([b[key] for b in own]) for own in blocks.values()])

    time = plan.days.time[origins]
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
        coords |= asset_coords(plan.days.assets)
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
    days = take(Y, any(as_family(model).needs_definite for model in models.values()), copy=False)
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
    )
    if not plan.horizons or not (origins := range(window - 1, len(days) - plan.horizons[-1])):
        raise InputError(
            f"A window of {window} days and horizons {plan.horizons} leave nothing to forecast in "
            f"{len(days)} days. Shorten the window."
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
        settings = {k: v for k, v in vars(plan).items() if k not in ("days", "models", "seed")}
        settings["data"] = [days.Y.shape, sha256(np.ascontiguousarray(days.Y).data).hexdigest()]
        settings["models"] = [(name, _identify(model)) for name, model in models.items()]
        settings["random_seed"] = None if plan.posterior is None else random_seed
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
    by_model = {
        name: [blocks[key] for key, job in jobs.items() if job[0] == name] for name in models
    }
    return _collect(plan, origins, by_model)
