"""Draws from a posterior, by NUTS or by the Laplace approximation."""

import inspect
from dataclasses import dataclass, field
from functools import cached_property
from typing import override

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.core.likelihood import BoundModel
from bayescbf.core.parameters import Arrays, Axes
from bayescbf.core.specification import ModelSpecification
from bayescbf.data.observations import Observations
from bayescbf.data.types import Label
from bayescbf.distributions import priors as prior_tools
from bayescbf.distributions.priors import Priors
from bayescbf.inference.cross_validation import (
    LeaveFutureOut,
    first_scored,
    leave_future_out,
    smooth,
    trusted_k,
)
from bayescbf.inference.nuts import Draws, sampler_settings
from bayescbf.results.archive import Archive
from bayescbf.results.base import observed_groups
from bayescbf.results.inferred import Inferred, begin, label_draws
from bayescbf.results.moments import MomentsByDraw
from bayescbf.results.summary import Summary
from bayescbf.risk.notes import about_returns
from bayescbf.support.errors import (
    ConvergenceWarning,
    InputError,
    ModelWarning,
    require_choice,
    warn,
)
from bayescbf.support.numerics import Batched, Seed, generator

SAMPLE_DIMS = ("chain", "draw")
_OF_THE_POSTERIOR = {"Y", "priors", "presample", "returns", "exog", "sampler"}
_RHAT, _ESS_PER_CHAIN = 1.01, 100
_DEEP_TREES = 0.05  # The share of draws above which PyMC warns too.


def _numbered(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.assign_coords(
        {dim: np.arange(dataset.sizes[dim]) for dim in SAMPLE_DIMS if dim in dataset.dims}
    )


def label_parameters(bound: BoundModel[Batched], parameters: Batched) -> xr.Dataset:
    """Label parameters drawn by (chain, draw)."""
    return _numbered(bound.label(parameters, SAMPLE_DIMS))


def label_variables(drawn: Arrays, axes: Axes, parameters: xr.Dataset) -> xr.Dataset:
    """Label the variables that have priors but are not among the parameters."""
    variables = {}
    for name, values in drawn.items():
        if name not in parameters:
            its_axes = axes.get(name) or axes.get(name.split("_")[0], {})
            # A hyperparameter has the axes of its variable, less the first.
            coords = dict(list(its_axes.items())[len(its_axes) - (values.ndim - 2) :])
            dims = [*coords] if len(coords) == values.ndim - 2 else [f"{name}_dim"]
            variables[name] = xr.DataArray(values, coords, (*SAMPLE_DIMS, *dims))
    return _numbered(xr.Dataset(variables))


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Inferred):
    """The result of ``model.sample`` or ``model.laplace``.

    Attributes
    ----------
    priors : mapping
        The prior of each variable.

    Examples
    --------
    >>> post.idata.posterior["persistence"].dims
    ('chain', 'draw', 'asset')
    """

    _latent: xr.Dataset
    _statistics: xr.Dataset
    priors: Priors
    _warmup: dict[str, xr.Dataset] = field(default_factory=dict)

    @override
    def _groups(self) -> dict[str, xr.Dataset]:
        named = label_parameters(self.bound, self._values)
        named = named.assign(persistence=self.persistence) if self.persistence.size else named
        return {
            "posterior": named.assign(self._latent.copy(deep=True)),
            "latent": self._latent.copy(deep=True),
            "sample_stats": self._statistics.copy(deep=True),
            **self._warmup,
        } | super()._groups()

    @override
    def _beside_predictive(self, chosen: np.ndarray) -> dict[str, xr.Dataset]:
        groups = self._groups()
        days = self.history.days
        chains, draws = (
            xr.DataArray(x[None], dims=SAMPLE_DIMS) for x in divmod(chosen, self._values.leading[1])
        )
        for name in ("posterior", "latent", "sample_stats"):
            bare = groups[name].drop_vars(SAMPLE_DIMS, errors="ignore")
            groups[name] = _numbered(bare.isel(chain=chains, draw=draws, missing_dims="ignore"))
        values = self.bound.daily_loglik(self.draws[chosen], days)
        by_entry = np.broadcast_to(values[None, ..., None, None], (1, len(values), *days.Y.shape))
        return groups | {"log_likelihood": label_draws(days, by_entry)}

    @cached_property
    def moments(self) -> "MomentsByDraw":
        """For the paper's models: the spectral radius, half-lives and moments of each draw."""
        return MomentsByDraw(self.bound, self._values)

    @cached_property
    def idata(self) -> xr.DataTree:
        """The ArviZ DataTree, which also serves PyMC's functions with ``model.build(Y)``.

        Its posterior holds the parameters and the variables that have priors; ``latent`` repeats
        the latter. Entries that the structure holds at zero are there too: for a summary use
        `free`.
        """
        return xr.DataTree.from_dict(self._groups() | self._constant_data())

    @cached_property
    def _specification(self) -> "ModelSpecification | None":
        lost = any(isinstance(prior, str) for prior in self.priors.values())
        return None if lost else self.bound.specification(self.priors)

    def _constant_data(self) -> dict[str, xr.Dataset]:
        """Give the model's containers, by which PyMC sees whether they have changed since."""
        data = self._specification.containers(frozen=False) if self._specification else {}
        arrays = {k: ([f"{k}_dim_{i}" for i in range(v.ndim)], v) for k, v in data.items()}
        return {"constant_data": xr.Dataset(arrays)}

    @cached_property
    def free(self) -> xr.DataTree:
        """A DataTree of the estimated numbers and each persistence, as for ``az.summary``."""
        groups: dict[str, dict[str, np.ndarray]] = {}
        for label, values in self._estimated.items():
            name, _, entry = label.removesuffix("]").partition("[")
            groups.setdefault(name, {})[entry] = values
        variables = {
            name: (SAMPLE_DIMS, array[""])
            if "" in array
            else xr.DataArray(
                np.stack(list(array.values()), -1),
                {f"{name}_of": list(array)},
                (*SAMPLE_DIMS, f"{name}_of"),
            )
            for name, array in groups.items()
        }
        posterior = _numbered(xr.Dataset(variables))
        return xr.DataTree.from_dict(
            {"posterior": posterior, "sample_stats": self._statistics.copy(deep=True)}
        )

    @property
    def persistence(self) -> xr.DataArray:
        """How long shocks last, by chain and draw; at one, they never fade."""
        array = self.bound.persistence(self._values, SAMPLE_DIMS)
        return _numbered(array.to_dataset())["persistence"]

    @cached_property
    def pareto_k(self) -> float | None:
        """For a Laplace approximation, the Pareto k of its importance ratios; None for NUTS."""
        if "log_ratio" not in self._statistics:
            return None
        return smooth(self._statistics["log_ratio"].to_numpy().ravel())[1]

    @property
    def divergences(self) -> int:
        """The number of divergent transitions after warm-up."""
        return int(self._statistics["diverging"].sum()) if "diverging" in self._statistics else 0

    @cached_property
    def _estimated(self) -> dict[str, np.ndarray]:
        persistence = self.persistence.transpose(..., *SAMPLE_DIMS)
        named = self.bound.estimated(self._values)
        for name, draws in zip(persistence.indexes[persistence.dims[0]], persistence, strict=True):
            named[f"persistence[{name}]"] = draws.to_numpy()
        moved = {
            name: draws for name, draws in named.items() if np.ptp(draws)
        }  # Others are constants.
        return moved if len(self.draws) > 1 and moved else named

    @cached_property
    def _table(self) -> pd.DataFrame:
        from arviz_stats.base import array_stats

        names = list(self._estimated)
        values = np.array(list(self._estimated.values()))
        low, high = np.quantile(values, [0.025, 0.975], axis=(1, 2))
        columns = {"mean": values.mean(axis=(1, 2)), "sd": values.std(axis=(1, 2))}
        columns |= {"2.5%": low, "97.5%": high}
        if self.pareto_k is None and values.shape[2] >= 8:
            # Halving a lone chain gives R-hat something to compare.
            chains = values if values.shape[1] > 1 else values[..., : values.shape[2] // 2 * 2]
            chains = chains.reshape(len(values), max(2, values.shape[1]), -1)
            with np.errstate(invalid="ignore", divide="ignore"):  # Chains that never moved.
                bulk = array_stats.ess(values, method="bulk")
                tail = array_stats.ess(values, method="tail", prob=(0.05, 0.95))
                r_hat = array_stats.rhat(chains)
            columns |= {"ess_bulk": np.nan_to_num(bulk).astype(int)}
            columns |= {"ess_tail": np.nan_to_num(tail).astype(int)}
            columns |= {"r_hat": np.where(np.isnan(r_hat), np.inf, r_hat)}
        return pd.DataFrame(columns, names)

    @override
    def coefficients(self) -> pd.DataFrame:
        """Tabulate the estimated parameters.

        Returns
        -------
        DataFrame by parameter
            Each one's posterior mean, standard deviation and 95% credible interval, in the data's
            units.

        Examples
        --------
        >>> len(post.coefficients()) >= 8
        True
        """
        return self._table[["mean", "sd"]].set_axis(["estimate", "std err"], axis=1)

    @property
    def notes(self) -> list[str]:
        """What is wrong with the draws, if anything, and the remedy."""
        k = self.pareto_k
        if k is not None:
            poor = f"The Laplace approximation is poor: its Pareto k is {k:.2f}. Use model.sample."
            return [] if k <= trusted_k(len(self.draws)) else [poor]
        table = self._table
        notes = []
        chains = len(self._values)
        if "r_hat" not in table:
            return ["There are too few draws to judge convergence. Take more draws."]
        if self.divergences:
            notes.append(
                f"{self.divergences} of {len(self.draws)} draws diverged, so part of the "
                "posterior may be missed. Sample with a higher target_accept, such as 0.95, or "
                "use simpler dynamics or tighter priors."
            )
        stopped = self._statistics.get(
            "reached_max_treedepth", self._statistics.get("maxdepth_reached")
        )
        if stopped is not None and stopped.mean() > _DEEP_TREES:
            notes.append(
                f"{int(stopped.sum())} of {len(self.draws)} draws reached the maximum tree depth, "
                "so the chains move slowly. Raise max_treedepth or tune, or use simpler dynamics."
            )
        if table["r_hat"].max() > _RHAT:
            notes.append(
                f"R-hat is {table['r_hat'].max():.3f} for {table['r_hat'].idxmax()}, above "
                f"{_RHAT}: the chains disagree. Raise draws and tune, or use simpler dynamics."
            )
        if table["ess_bulk"].min() < _ESS_PER_CHAIN * chains:
            notes.append(
                f"The effective sample size is only {table['ess_bulk'].min()} for "
                f"{table['ess_bulk'].idxmin()}. Raise draws."
            )
        return notes

    @property
    def converged(self) -> bool:
        """Whether there is nothing in `notes`."""
        return not self.notes

    @override
    def summary(self) -> Summary:
        """Tabulate each estimated parameter, with R-hat and effective sizes. Print it to see it.

        Returns
        -------
        Summary

        Examples
        --------
        >>> text = str(post.summary())
        """
        chains, draws = self._values.leading
        facts = self._facts() | {"Chains x draws": f"{chains} x {draws}"}
        if self.pareto_k is not None:
            facts |= {"Method": "Laplace", "Pareto k": f"{self.pareto_k:.2f}"}
        else:
            facts |= {"Method": "NUTS", "Divergences": str(self.divergences)}
        if "r_hat" in self._table:
            facts["Largest R-hat"] = f"{self._table['r_hat'].max():.4f}"
            facts["Smallest bulk ESS"] = str(self._table["ess_bulk"].min())
        tables = self.bound.readings(self.draws) | {"Posterior": self._table.copy()}
        notes = self.notes + self.bound.caveats(self.draws) + about_returns(self.history)
        return Summary(self.model.name, facts, tables, notes)

    def log_likelihood(self) -> xr.DataTree:
        """Give the DataTree with the groups ``log_likelihood``, by day, and ``log_prior``.

        Returns
        -------
        DataTree
            For ``az.loo`` and ``az.psense_summary``. The log-likelihood is by (chain, draw, time).

        Examples
        --------
        >>> post.log_likelihood().log_likelihood["Y"].dims
        ('chain', 'draw', 'time')
        """
        from bayescbf.inference.log_prior import log_priors

        values = self.bound.daily_loglik(self.draws, self.bound.days)
        days = self.bound.days
        groups = self._groups()
        computed = {"log_likelihood": label_draws(days, values.reshape(*self._values.leading, -1))}
        for name, group in (computed | observed_groups(days)).items():
            groups[name] = group.isel(time=days.observed)
        if self._specification:
            drawn = {str(k): v.to_numpy() for k, v in groups["posterior"].items()}
            priors = log_priors(self._specification, drawn).items()
            groups["log_prior"] = _numbered(xr.Dataset({k: (SAMPLE_DIMS, v) for k, v in priors}))
        return xr.DataTree.from_dict(groups)

    def leave_future_out(
        self,
        start: Label = None,
        *,
        threshold: float | None = None,
        random_seed: Seed = None,
        **sampler: object,
    ) -> LeaveFutureOut:
        """Score each day by its predictive density given the days before it alone.

        Parameters
        ----------
        start : int or date, optional
            How many days precede the first one scored, by default three quarters; or that day.
        threshold : float, optional
            The model is sampled again when the Pareto k exceeds this; by default ArviZ's limit for
            the number of draws, which is at most 0.7. ``-inf`` refits every day.
        random_seed : int, optional
        **sampler
            Arguments of ``model.sample`` for the refits.

        Returns
        -------
        ELPDData
            ArviZ's summary, with the sum of the days' log scores as ``elpd``. `compare` takes it.

        Examples
        --------
        >>> bool(post.leave_future_out(230, random_seed=1).elpd < 0)
        True
        """
        if self.bound.is_composite:
            raise InputError(f"{self.model.name}'s likelihood is composite. Use backtest instead.")
        prior_tools.require_restored(self.priors)
        method = self.model.sample if self.pareto_k is None else self.model.laplace
        known = {"start", "threshold", *inspect.signature(method).parameters} - _OF_THE_POSTERIOR
        for name in sampler:
            if self.pareto_k is not None or name not in sampler_settings():
                require_choice("argument of leave_future_out:", name, sorted(known))
        rng = generator(random_seed)
        days = self.history.days

        def refit(past: Observations) -> tuple[BoundModel[Batched], Batched]:
            posterior: Posterior = self._sampled(past, rng, **sampler)
            return posterior.bound, posterior.draws

        return leave_future_out(days, refit, first_scored(days, start), threshold)

    def _sampled(self, days: Observations, seed: Seed, **sampler: object) -> "Posterior":
        method = self.model.sample if self.pareto_k is None else self.model.laplace
        options = {"priors": self.priors, "presample": self.bound.given, "random_seed": seed}
        return method(days, **options, **sampler)

    @override
    def _again(self, days: Observations, seed: Seed) -> "Posterior":
        prior_tools.require_restored(self.priors)
        chains, draws = self._values.leading
        return self._sampled(
            days, seed, draws=draws, **({"chains": chains} if self.pareto_k is None else {})
        )

    @override
    def archive(self) -> Archive:
        return (
            super().archive().adding({}, kind="posterior", priors=prior_tools.to_saved(self.priors))
        )


def _labelled(
    bound: BoundModel[Batched], axes: Axes, draws: Draws
) -> tuple[Batched, xr.Dataset, xr.Dataset]:
    statistics = _numbered(draws.statistics).drop_attrs()
    # The samplers add columns of messages, which netCDF cannot hold.
    statistics = statistics[[k for k, v in statistics.items() if v.dtype.kind in "biuf"]]
    values = bound.parameters(draws.outputs)
    return values, label_variables(draws.variables, axes, bound.label(values[0, 0])), statistics


def as_posterior(
    bound: BoundModel[Batched], specification: ModelSpecification, draws: Draws
) -> Posterior:
    """Label a sampler's output, and warn of what is wrong with it."""
    warmup = {}
    if draws.warmup:
        values, latent, warmup["warmup_sample_stats"] = _labelled(
            bound, specification.axes, draws.warmup
        )
        warmup["warmup_posterior"] = label_parameters(bound, values).assign(latent)
    values, latent, statistics = _labelled(bound, specification.axes, draws)
    rest = latent, statistics, specification.priors, warmup
    posterior = Posterior(bound.model, begin(bound, values), bound, values, *rest)
    for note in posterior.notes:
        warn(note, ConvergenceWarning)
    for caveat in bound.caveats(values.flattened()):
        warn(caveat, ModelWarning)
    return posterior
