"""The CBF and CAW models: what a user can do with a specification."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from bayescbf.data.array import label
from bayescbf.diagnostics.predictive import replicated_path
from bayescbf.distributions.innovations import MatrixFInnovation, WishartInnovation
from bayescbf.dynamics.moments import Moments
from bayescbf.errors import ConvergenceWarning, InputError, ModelWarning, require_count, warn
from bayescbf.inference.laplace import run_laplace
from bayescbf.inference.maximum_likelihood import MAX_ITERATIONS, Estimate, estimate
from bayescbf.inference.nuts import run_nuts
from bayescbf.inference.objective import Objective
from bayescbf.params import Params, assets_of, read_params
from bayescbf.priors import PriorChoice, Priors
from bayescbf.progress import progress
from bayescbf.pymc_model import Blueprint
from bayescbf.results.base import label_draws, observed_groups
from bayescbf.results.fit import NOT_CONVERGED, Fit
from bayescbf.results.posterior import Posterior, label_parameters, label_variables
from bayescbf.simulation import Seed, draw_paths, generator
from bayescbf.specification import Observations, Presample, Specification

_COMPILING = "Compiling the sampler (about 30 s the first time for each kind of model)"


def as_fit(observations: Observations, found: Estimate, sandwich: bool = False) -> Fit:
    """Wrap an estimate, without a warning."""
    S: np.ndarray | None
    if observations.model.targeting:
        S, covariance = observations.mean, "two-step"
    else:
        S = found.parameters.mean if found.parameters.radius < 1 else None
        covariance = "sandwich" if sandwich else "hessian"
    return Fit(observations, observations, found.parameters, S, covariance, found.converged)


@dataclass(frozen=True)
class Model(Specification):
    """The methods that `CBF` and `CAW` share.

    `Y` is always a DataArray (time, asset, asset_aux) or a plain (T, n, n) array. `presample` is
    one matrix for every Y and Σ before the first day, or a mapping with ``"Y"`` and ``"Sigma"``,
    each one matrix or a stack with the oldest first. By default all are the sample mean.
    """

    def _observe(self, Y: Any, presample: Presample) -> Observations:
        observations = Observations.of(self, Y, presample)
        observations.require_enough_days()
        return observations

    def priors(self, Y: Any, priors: PriorChoice = None) -> Priors:
        """Give the priors that `sample` would use: print them, or change some and pass them on."""
        return Blueprint.of(Observations.of(self, Y), priors).priors

    def build(
        self,
        Y: Any,
        priors: PriorChoice = None,
        backend: str = "numba",
        *,
        presample: Presample = None,
    ) -> pm.Model:
        """Build the PyMC model. It holds prepared copies of the data: build again for new data.

        Parameters
        ----------
        Y : array
        priors : {"default", "pooled", "flat"} or mapping, optional
            As for `sample`. Under ``"flat"``, ``pm.find_MAP`` gives the estimates of `fit`.
        backend : {"numba", "graph"}
            The fast Op, or plain PyTensor, which can be differentiated to any order.
        presample : array or mapping, optional
        """
        return Blueprint.of(Observations.of(self, Y, presample), priors, backend).build()

    def fit(
        self,
        Y: Any,
        *,
        presample: Presample = None,
        sandwich: bool = False,
        max_iterations: int = MAX_ITERATIONS,
        compiled: bool = False,
    ) -> Fit:
        """Estimate by maximum likelihood; under targeting, by the paper's two-step estimator.

        Parameters
        ----------
        Y : array
        presample : array or mapping, optional
        sandwich : bool
            Use sandwich standard errors in place of the inverse Hessian. Those of the two-step
            estimator are always of that form.
        max_iterations : int
            The optimiser's limit for each starting point.
        compiled : bool
            Compile the whole graph and not just its kernel. That takes half a minute once for
            each kind of model, and makes small fits three times as fast: use it for thousands.
        """
        observations = self._observe(Y, presample)
        with progress(f"Fitting {self.name} (the first fit ever also compiles)"):
            limit = require_count("max_iterations", max_iterations)
            found = estimate(observations, limit, compiled=compiled)
        if not found.converged:
            warn(NOT_CONVERGED, ConvergenceWarning)
        return as_fit(observations, found, sandwich)

    def fix(self, Y: Any, params: Params, *, presample: Presample = None) -> Fit:
        """Filter the data with given parameters.

        Parameters
        ----------
        Y : array
        params : mapping or Dataset
            ``nu1``, ``nu2``, ``A``, ``B``, and ``Omega`` or ``S``. Give each term of A and B as a
            number, a diagonal or a matrix. A targeted model takes the sample mean for a missing S.
        presample : array or mapping, optional
        """
        observations = Observations.of(self, Y, presample)
        parameters, S = read_params(self, params, observations.assets, observations.mean)
        fixed = Fit(observations, observations, parameters, S, None, True)
        if not np.isfinite(fixed.loglik):
            raise InputError(
                f"Under these parameters Σ overflows or turns singular; their stationarity radius "
                f"is {parameters.radius:.4g}. Use smaller coefficients."
            )
        return fixed

    def sample(
        self,
        Y: Any,
        draws: int = 1000,
        *,
        tune: int = 500,
        chains: int = 4,
        priors: PriorChoice = None,
        presample: Presample = None,
        random_seed: Seed = None,
        nuts_sampler: str = "nutpie",
        progressbar: bool = True,
        **sampler: Any,
    ) -> Posterior:
        """Draw from the posterior with NUTS. Divergences and poor mixing give a warning.

        Parameters
        ----------
        Y : array
        draws, tune, chains : int
            Kept and warm-up draws in each chain, and the number of chains.
        priors : {"default", "pooled", "flat"} or mapping, optional
            A mapping replaces some defaults, each by a `Prior` or a PyMC ``.dist()``.
            ``"pooled"`` shrinks the assets' diagonal coefficients towards each other.
        presample : array or mapping, optional
        random_seed : int, optional
        nuts_sampler : {"nutpie", "pymc"}
        progressbar : bool
        **sampler
            Passed to ``nutpie.sample`` or ``pm.sample``, such as ``target_accept`` and ``cores``.
        """
        blueprint, rng = Blueprint.of(self._observe(Y, presample), priors), generator(random_seed)
        options = sampler | {"draws": draws, "tune": tune, "chains": chains}
        by_nutpie = nuts_sampler == "nutpie"
        with progress(_COMPILING, show=progressbar and by_nutpie) as job:
            objective = Objective(blueprint, jacobian=True, compiled=by_nutpie)
            result = run_nuts(objective, rng, job, nuts_sampler, progressbar, **options)
        posterior = Posterior._from_draws(blueprint.observations, result, blueprint.priors)
        posterior._warn()
        return posterior

    def laplace(
        self,
        Y: Any,
        draws: int = 4000,
        *,
        priors: PriorChoice = None,
        presample: Presample = None,
        random_seed: Seed = None,
    ) -> Posterior:
        """Approximate the posterior by a normal law at its mode. Arguments are as for `sample`.

        The result's ``pareto_k`` measures the approximation; above 0.7 it gives a warning.
        """
        blueprint, rng = Blueprint.of(self._observe(Y, presample), priors), generator(random_seed)
        with progress("Laplace approximation", require_count("draws", draws, 100)) as job:
            result = run_laplace(Objective(blueprint, jacobian=True), draws, rng, job)
        posterior = Posterior._from_draws(blueprint.observations, result, blueprint.priors)
        posterior._warn()
        return posterior

    def sample_prior(
        self,
        Y: Any,
        draws: int = 1000,
        *,
        paths: int = 100,
        priors: PriorChoice = None,
        presample: Presample = None,
        random_seed: Seed = None,
    ) -> xr.DataTree:
        """Draw from the priors, restricted to admissible models, and simulate series from them.

        `Y` gives only the length, the labels and the sample mean. The result has `draws` draws in
        its ``prior`` and ``latent`` groups, and `paths` series in ``prior_predictive``.
        """
        observations, rng = Observations.of(self, Y, presample), generator(random_seed)
        blueprint, paths = Blueprint.of(observations, priors), require_count("paths", paths)
        if any(getattr(prior, "distribution", "") == "Flat" for prior in blueprint.priors.values()):
            raise InputError("Flat priors cannot be drawn from. Use proper ones.")
        with progress(_COMPILING) as job:
            objective = Objective(blueprint, jacobian=True, compiled=True).without_days()
            result = run_nuts(
                objective, rng, job, draws=draws, tune=500, chains=1, target_accept=0.9
            )
        chosen = result.parameters.flattened().thinned(paths)
        series = np.array([[replicated_path(observations, draw, rng) for draw in chosen]])
        groups = {
            "prior": label_parameters(observations, result.parameters),
            "latent": label_variables(observations, result),
            "prior_predictive": label_draws(observations, series),
        }
        return xr.DataTree.from_dict(groups | observed_groups(observations))

    def simulate(
        self,
        params: Params,
        T: int,
        *,
        burn: int = 0,
        presample: Presample = None,
        random_seed: Seed = None,
    ) -> xr.DataArray:
        """Simulate a series.

        Parameters
        ----------
        params : mapping or Dataset
            As for `fix`, with ``Omega`` or ``S``.
        T : int
            The number of days.
        burn : int
            Days to simulate first and discard.
        presample : array or mapping, optional
            By default the unconditional mean, so a model that is not stationary needs it.
        random_seed : int, optional
        """
        assets, steps = assets_of(params), require_count("T", T) + require_count("burn", burn, 0)
        parameters, S = read_params(self, params, assets, None)
        if S is None:
            problem = f"The model is not stationary: its radius is {parameters.radius:.4g}"
            if presample is None:
                raise InputError(f"{problem}, so it has no mean to start from. Give presample.")
            warn(f"{problem}, so the simulated series has no finite mean.", ModelWarning)
        state = self.dynamics.read_presample(presample, S, assets)
        path = draw_paths(self, parameters, state, steps, 1, generator(random_seed))
        return label(path.Y[0, burn:].copy(), assets=assets)

    def moments(self, params: Params) -> Moments:
        """Give the stationarity radius and unconditional moments at parameters as for `fix`."""
        parameters, _ = read_params(self, params, assets := assets_of(params), None)
        return Moments(self.dynamics, self.innovation, parameters, assets)


@dataclass(frozen=True)
class CBF(Model):
    """The Conditional BEKK matrix-F model: given the past, Y is matrix-F with mean Σ.

    A model is an immutable specification and holds no data.

    Parameters
    ----------
    dynamics : BEKK or HAR
        The recursion for Σ.
    targeting : bool
        Hold the unconditional mean S at the sample mean, in place of estimating Ω.
    """

    innovation = MatrixFInnovation()


@dataclass(frozen=True)
class CAW(Model):
    """The Conditional Autoregressive Wishart model: the limit of `CBF` as nu2 grows.

    Parameters
    ----------
    dynamics : BEKK or HAR
        The recursion for Σ.
    targeting : bool
        Hold the unconditional mean S at the sample mean, in place of estimating Ω.
    """

    innovation = WishartInnovation()
