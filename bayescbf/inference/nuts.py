"""Drawing from the posterior with NUTS."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayescbf.backend.compilation.fallback import private
from bayescbf.core.likelihood import INSIDE, BoundModel
from bayescbf.core.parameters import Arrays
from bayescbf.inference.objective import Objective
from bayescbf.support.errors import InputError, require_choice, require_count, require_probability
from bayescbf.support.lazy import pm
from bayescbf.support.numerics import Batched
from bayescbf.support.optimise import Optimum, curvature, maximise, whitening
from bayescbf.support.progress import Job
from bayescbf.support.threads import one_thread

if TYPE_CHECKING:
    from nutpie import ChainProgress

_FLATTEST = (
    0.5  # No direction of the unconstrained parameters starts out wider than about this allows.
)
_OVERDISPERSION = 1.5
_OF_STEPS = ("nuts", "target_accept", "max_treedepth", "maxdepth", "mindepth", "max_energy_error")
_ARVIZ_NAMES = {"reached_max_treedepth": "maxdepth_reached", "tree_depth": "depth"}


@dataclass(frozen=True)
class Draws:
    """The graph's parameters and the variables, by (chain, draw), with the statistics."""

    outputs: list[np.ndarray]
    variables: Arrays
    statistics: xr.Dataset
    warmup: "Draws | None" = None


type Phases = dict[str, tuple[np.ndarray, xr.Dataset]]  # Draws and statistics, by ArviZ's prefix.


def sampler_settings() -> set[str]:
    """Name the keywords of both samplers, and the usual settings of their steps."""
    import nutpie

    accepted = (inspect.signature(function).parameters for function in (pm.sample, nutpie.sample))
    return set(_OF_STEPS).union(*accepted)


def _phases(trace: xr.DataTree, values: Callable[[xr.DataTree], np.ndarray]) -> Phases:
    groups = trace.children
    kept = [x for x in ("", "warmup_") if f"{x}posterior" in groups]
    return {
        x: (values(groups[f"{x}posterior"]), groups[f"{x}sample_stats"].to_dataset()) for x in kept
    }


def find_mode(objective: Objective, bound: BoundModel[Batched]) -> Optimum:
    """Find the mode of the density of the unconstrained parameters, Jacobian included."""
    with one_thread():
        mode = maximise(objective, objective.start, 2000, reach=bound.longest_step)
    if not np.isfinite(mode.value):
        bound.explain_impossible_start()
        starts = {
            k: v.ravel()[:3].round(3).tolist() for k, v in objective.specification.starts.items()
        }
        raise InputError(
            f"The priors have invalid parameters, or no mass at the starting point ({starts}). "
            f"Check these, or use priors with wider support:\n{objective.specification.priors}"
        )
    with one_thread():
        for restart in bound.restarts(bound.parameters(objective.expand(mode.x)[0])):
            other = maximise(objective, objective.locate(bound.variables_at(restart, INSIDE)), 2000)
            mode = other if other.value > mode.value else mode
    return mode


def _start_nutpie(objective: Objective, mode: np.ndarray, axes: np.ndarray, **settings: Any) -> Any:
    """Sample z, where x = mode + axes z: through a C function if there is one, or else Python's."""
    import nutpie

    def density(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(mode + axes.dot(z))
        return value, gradient.dot(axes)

    def initial_point(chain_seed: int) -> np.ndarray:
        return _OVERDISPERSION * np.random.default_rng(chain_seed).standard_normal(len(mode))

    def in_python() -> Any:
        from nutpie.compiled_pyfunc import from_pyfunc

        stored = lambda *_: lambda z: {"z": np.array(z)}, [np.dtype(float)], [mode.shape], ["z"]
        model = from_pyfunc(
            len(mode), lambda: density, *stored, make_initial_point_fn=initial_point
        )
        return nutpie.sample(model, blocking=False, **settings)

    def in_c() -> Any:
        from bayescbf.backend.compilation.callback import nutpie_model

        model = nutpie_model(objective.callback, mode, axes, initial_point)
        return nutpie.sample(model, blocking=False, **settings)

    return private(in_c, in_python) if objective.callback else in_python()


def _by_nutpie(
    objective: Objective, mode: np.ndarray, seed: int, job: Job, options: dict[str, object]
) -> Phases:
    """Sample in coordinates whitened at the mode, so that warm-up has little left to learn."""

    def report(chains: list["ChainProgress"]) -> None:
        job.done = sum(chain.finished_draws for chain in chains)

    axes = whitening(curvature(objective, mode), _FLATTEST)
    if "max_treedepth" in options:
        options["maxdepth"] = options.pop("max_treedepth")
    defaults = {"progress_bar": False, "progress_callback": report, "save_warmup": False}
    try:
        sampler = _start_nutpie(objective, mode, axes, seed=seed, **defaults | options)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"nutpie refused its settings: {error}. See nutpie.sample for those it takes, or "
            'use nuts_sampler="pymc" for the arguments of pm.sample.'
        ) from None
    try:
        trace = sampler.wait()
    except BaseException:  # On an interrupt, stop the chains and return no partial posterior.
        sampler.cancel()
        raise
    phases = _phases(trace, lambda group: mode + group["z"].to_numpy() @ axes.T)
    for _, statistics in phases.values():  # ArviZ knows these by PyMC's names.
        known = {name: theirs for name, theirs in _ARVIZ_NAMES.items() if theirs in statistics}
        statistics.update({name: statistics[theirs] for name, theirs in known.items()})
    return phases


def _by_pymc(objective: Objective, mode: np.ndarray, seed: int, options: dict[str, Any]) -> Phases:
    model = objective.specification.build(True).model
    starts = objective.expand(mode)[1]
    defaults = {
        "init": "jitter+adapt_full",
        "compute_convergence_checks": False,
        "initvals": starts,
    }
    if options.pop("save_warmup", False):
        options["discard_tuned_samples"] = False
    options["idata_kwargs"] = options.get("idata_kwargs", {}) | {"include_transformed": True}
    with warnings.catch_warnings():  # The parameters are correlated, so we chose a dense metric.
        warnings.filterwarnings("ignore", "QuadPotentialFullAdapt is an experimental feature")
        try:
            trace = pm.sample(
                model=model, nuts_sampler="pymc", random_seed=seed, **defaults | options
            )
        except ValueError as error:
            raise KeyboardInterrupt if "Not enough samples" in str(error) else error from None
    # PyMC swallows an interrupt, and returns what it has.
    if any(trace["posterior"].sizes[dim] < options[f"{dim}s"] for dim in ("chain", "draw")):
        raise KeyboardInterrupt

    def values(group: xr.DataTree) -> np.ndarray:
        parts = [group[value.name].to_numpy() for value in model.value_vars]
        return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=-1)

    return _phases(trace, values)


def run_nuts(
    objective: Objective,
    bound: BoundModel[Batched],
    rng: np.random.Generator,
    job: Job,
    nuts_sampler: str = "nutpie",
    show: bool = False,
    **options: Any,
) -> Draws:
    """Sample a density. The options are the sampler's own, with `draws`, `tune` and `chains`."""
    from loky import cpu_count

    require_choice("nuts_sampler", nuts_sampler, ("nutpie", "pymc"))
    options = options.pop("nuts", {}) | options if nuts_sampler == "nutpie" else options
    draws, tune, chains = (require_count(key, options[key]) for key in ("draws", "tune", "chains"))
    if "target_accept" not in options.get("nuts", ()):
        require_probability(
            "target_accept", options.setdefault("target_accept", bound.target_accept)
        )
    options["cores"] = require_count("cores", options.get("cores") or cpu_count())

    mode = find_mode(objective, bound).x
    seed = int(rng.integers(2**31))
    job.title = "Sampling"
    job.total = chains * (draws + tune)
    with one_thread():
        if nuts_sampler == "nutpie":
            phases = _by_nutpie(objective, mode, seed, job, options)
        else:
            phases = _by_pymc(objective, mode, seed, options | {"progressbar": show})
        drawn = {
            k: Draws(*objective.expand(x), statistics) for k, (x, statistics) in phases.items()
        }
    return replace(drawn[""], warmup=drawn.get("warmup_"))
