"""What a user can do with any model that has a likelihood."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayescbf.core.likelihood import BoundModel, Likelihood, Params, Presample
from bayescbf.data.array import assets_in, label
from bayescbf.data.observations import Observations
from bayescbf.data.types import RegressorsLike, TableLike
from bayescbf.distributions.priors import PriorChoice, Priors
from bayescbf.inference.foreign_draws import draws_in
from bayescbf.inference.maximum_likelihood import MAX_ITERATIONS, estimate, run_laplace
from bayescbf.inference.nuts import run_nuts
from bayescbf.inference.objective import Objective
from bayescbf.io.inputs import take_for
from bayescbf.models.saving import Registered
from bayescbf.results.base import observed_groups
from bayescbf.results.fit import NOT_CONVERGED, Fit, as_fit
from bayescbf.results.inferred import label_draws, replicate
from bayescbf.results.posterior import Posterior, as_posterior, label_parameters, label_variables
from bayescbf.support.errors import (
    ConvergenceWarning,
    InputError,
    ModelWarning,
    require_count,
    warn,
)
from bayescbf.support.numerics import Batched, Seed, generator
from bayescbf.support.progress import progress

if TYPE_CHECKING:
    import pymc

_PREPARING = "Preparing the sampler"


def _with_caveats(bound: BoundModel[Batched], values: Batched, *rest: Any) -> Fit:
    for caveat in bound.caveats(values.flattened()):
        warn(caveat, ModelWarning)
    return as_fit(bound, values, *rest)


class Model(Likelihood, Registered):
    """The methods that the families with a likelihood share.

    `Y` is always a DataArray (time, asset, asset_aux) or a plain (T, n, n) array. `presample` is
    one matrix for every Y and Σ before the first day, or a mapping with ``"Y"`` and ``"Sigma"``,
    each one matrix or a stack with the oldest first. By default all are the sample mean.

    `returns` holds each asset's daily return, and `exog` regressors: a column for each, or a
    mapping from a name to a column for each asset. Frames are matched by date and name, arrays by
    position.
    """

    def _enough(self, days: Observations, presample: Presample) -> BoundModel[Batched]:
        bound = self.bind(days, presample)
        bound.require_enough_days()
        return bound

    def priors(
        self,
        Y: TableLike | Observations,
        priors: PriorChoice = None,
        *,
        returns: TableLike | None = None,
        exog: RegressorsLike | None = None,
    ) -> Priors:
        """Give the priors that `sample` would use: print them, or change some and pass them on.

        Parameters
        ----------
        Y, priors, returns, exog
            As for `sample`.

        Returns
        -------
        mapping
            A `Prior` for each variable, by name.

        Examples
        --------
        >>> model.priors(Y)["nu1"]
        LogNormal(mu=3.5, sigma=1.5)
        """
        return self.bind(take_for(self, Y, returns, exog)).specification(priors).priors

    def build(
        self,
        Y: TableLike | Observations,
        priors: PriorChoice = None,
        backend: str = "numba",
        *,
        returns: TableLike | None = None,
        exog: RegressorsLike | None = None,
        presample: Presample = None,
    ) -> "pymc.Model":
        """Build the PyMC model. It observes the container ``days``.

        Parameters
        ----------
        Y : array (time, asset, asset)
            Covariance matrices, oldest first.
        priors : {"default", "pooled", "flat"} or mapping, optional
            As for `sample`. Under ``"flat"``, ``pm.find_MAP`` gives the estimates of `fit`.
        backend : {"numba", "graph"}
            The fast Op, which has two derivatives; or plain PyTensor, which has any, but is slow.
        returns, exog : frame or array, optional
            Each day's close-to-close returns, and its regressors.
        presample : array or mapping, optional
            The matrices before the first day; by default the sample mean.

        Returns
        -------
        pymc.Model

        Examples
        --------
        >>> "nu2" in model.build(Y).named_vars
        True
        """
        return (
            self.bind(take_for(self, Y, returns, exog), presample)
            .specification(priors, backend)
            .build()
            .model
        )

    def fit(
        self,
        Y: TableLike | Observations,
        *,
        priors: PriorChoice = None,
        returns: TableLike | None = None,
        exog: RegressorsLike | None = None,
        presample: Presample = None,
        sandwich: bool = False,
        max_iterations: int = MAX_ITERATIONS,
        compiled: bool = False,
    ) -> Fit:
        """Estimate by maximum likelihood, or find the posterior mode.

        Under targeting, the first is the paper's two-step estimator.

        Parameters
        ----------
        Y : array (time, asset, asset)
            Covariance matrices, oldest first.
        priors : {"flat", "default", "pooled"} or mapping, optional
            As for `sample`. Any but ``"flat"`` give the posterior mode. Unless told, `CBF`, `CAW`
            and `LogCorrelation` take flat priors, and the other families their own.
        returns, exog : frame or array, optional
            Each day's close-to-close returns, and its regressors.
        presample : array or mapping, optional
            The matrices before the first day; by default the sample mean.
        sandwich : bool
            Use sandwich standard errors in place of the inverse Hessian. Those of the two-step
            estimator are always of that form.
        max_iterations : int
            The optimiser's limit for each starting point.
        compiled : bool
            Compile the whole graph where that is faster, as for full structures. It takes half a
            minute once for each kind of model: use it for thousands of fits.

        Returns
        -------
        Fit
            Its parameters are in the units of `Y`. It warns if the search has not converged.

        Examples
        --------
        >>> model.fit(Y).params["A"].dims
        ('term', 'asset', 'asset_aux')
        """
        bound = self._enough(take_for(self, Y, returns, exog), presample)
        with progress(f"Fitting {self.name}"):
            limit = require_count("max_iterations", max_iterations)
            priors = self.fit_priors if priors is None else priors
            optimum = estimate(bound, limit, compiled=compiled, priors=priors)
        kept = None if priors == "flat" else bound.specification(priors).priors
        if not optimum.converged:
            warn(NOT_CONVERGED, ConvergenceWarning)
        return _with_caveats(bound, optimum.parameters, optimum.converged, sandwich, True, kept)

    def fix(
        self,
        Y: TableLike | Observations,
        params: Params,
        *,
        returns: TableLike | None = None,
        exog: RegressorsLike | None = None,
        presample: Presample = None,
    ) -> Fit:
        """Filter the data with given parameters.

        Parameters
        ----------
        Y : array (time, asset, asset)
            Covariance matrices, oldest first.
        params : mapping or Dataset
            A fit's ``params``, or the same names. For `CBF`: ``nu1``, ``nu2``, ``A``, ``B``, and
            ``Omega`` or ``S``, each term of A and B as a number, a diagonal or a matrix. What a fit
            takes from sample moments, such as S under targeting, comes from `Y` if it is missing.
        returns, exog : frame or array, optional
            Each day's close-to-close returns, and its regressors.
        presample : array or mapping, optional
            The matrices before the first day; by default the sample mean.

        Returns
        -------
        Fit
            It forecasts as an estimated one does, but has no standard errors.

        Examples
        --------
        >>> bool(np.isclose(model.fix(Y, fit.params).loglik, fit.loglik))
        True
        """
        return _with_caveats(
            *self.bind_params(take_for(self, Y, returns, exog), self.among(params), presample),
            True,
            False,
            False,
        )

    def sample(
        self,
        Y: TableLike | Observations,
        draws: int = 1000,
        *,
        tune: int | None = None,
        chains: int = 4,
        priors: PriorChoice = None,
        returns: TableLike | None = None,
        exog: RegressorsLike | None = None,
        presample: Presample = None,
        random_seed: Seed = None,
        nuts_sampler: str = "nutpie",
        progressbar: bool = True,
        **sampler: object,
    ) -> Posterior:
        """Draw from the posterior with NUTS. Divergences and poor mixing give a warning.

        Parameters
        ----------
        Y : array (time, asset, asset)
            Covariance matrices, oldest first.
        draws, tune, chains : int
            Kept and warm-up draws in each chain, and the number of chains. The warm-up is 250 by
            default, or 500 under PyMC's sampler, which has the curvature to learn.
        priors : {"default", "pooled", "flat"} or mapping, optional
            A mapping replaces some defaults, each by a `Prior` or a PyMC ``.dist()``.
            ``"pooled"`` shrinks the assets' diagonal coefficients towards each other.
        returns, exog : frame or array, optional
            Each day's close-to-close returns, and its regressors.
        presample : array or mapping, optional
            The matrices before the first day; by default the sample mean.
        random_seed : int, optional
        nuts_sampler : {"nutpie", "pymc"}
        progressbar : bool
        **sampler
            Passed to ``nutpie.sample`` or ``pm.sample``, such as ``target_accept`` and ``cores``.

        Returns
        -------
        Posterior
            Its ``idata`` holds the draws by (chain, draw), for ArviZ.

        Examples
        --------
        >>> model.sample(Y, 200, chains=2, random_seed=1).idata.posterior["nu2"].shape
        (2, 200)
        """
        bound = self._enough(take_for(self, Y, returns, exog), presample)
        rng = generator(random_seed)
        specification = bound.specification(priors)
        by_nutpie = nuts_sampler == "nutpie"
        tune = (250 if by_nutpie else 500) if tune is None else tune
        options = sampler | {"draws": draws, "tune": tune, "chains": chains}
        with progress(_PREPARING, show=progressbar and by_nutpie) as job:
            objective = Objective(specification, jacobian=True, compiled=by_nutpie)
            result = run_nuts(objective, bound, rng, job, nuts_sampler, progressbar, **options)
        return as_posterior(bound, specification, result)

    def laplace(
        self,
        Y: TableLike | Observations,
        draws: int = 4000,
        *,
        priors: PriorChoice = None,
        returns: TableLike | None = None,
        exog: RegressorsLike | None = None,
        presample: Presample = None,
        random_seed: Seed = None,
    ) -> Posterior:
        """Approximate the posterior by a normal distribution at its mode.

        Parameters
        ----------
        Y, draws, priors, returns, exog, presample, random_seed
            As for `sample`.

        Returns
        -------
        Posterior
            Its ``pareto_k`` measures the approximation; above 0.7, or less with few draws, it
            warns.

        Examples
        --------
        >>> model.laplace(Y, 500, random_seed=1).idata.posterior.sizes["draw"]
        500
        """
        bound = self._enough(take_for(self, Y, returns, exog), presample)
        rng = generator(random_seed)
        specification = bound.specification(priors)
        with progress("Laplace approximation", require_count("draws", draws, 100)) as job:
            result = run_laplace(Objective(specification, jacobian=True), bound, draws, rng, job)
        return as_posterior(bound, specification, result)

    def from_idata(
        self,
        idata: xr.DataTree,
        Y: TableLike | Observations,
        *,
        priors: PriorChoice = None,
        returns: TableLike | None = None,
        exog: RegressorsLike | None = None,
        presample: Presample = None,
    ) -> Posterior:
        """Make a posterior from draws of ``model.build(Y)``, however they were made.

        Parameters
        ----------
        idata : DataTree
            With the group ``posterior``, as from ``pm.sample`` or ``pm.fit().sample()``.
        Y, priors, returns, exog, presample
            Those that `build` was given. Draws of another model, or of other data, are refused.

        Returns
        -------
        Posterior
            It forecasts, updates and saves as that of `sample` does.

        Examples
        --------
        >>> model.from_idata(post.idata, Y).forecast(2).mean.shape
        (2, 3, 3)
        """
        bound = self._enough(take_for(self, Y, returns, exog), presample)
        specification = bound.specification(priors)
        return as_posterior(bound, specification, draws_in(idata, bound, specification))

    def sample_prior(
        self,
        Y: TableLike | Observations,
        draws: int = 1000,
        *,
        paths: int = 100,
        priors: PriorChoice = None,
        returns: TableLike | None = None,
        exog: RegressorsLike | None = None,
        presample: Presample = None,
        random_seed: Seed = None,
    ) -> xr.DataTree:
        """Draw from the priors, restricted to admissible models, and simulate series from them.

        Parameters
        ----------
        Y : array (time, asset, asset)
            It gives only the length, the labels and the sample mean.
        draws, paths : int
            How many draws of the parameters, and how many series.
        priors, returns, exog, presample, random_seed
            As for `sample`.

        Returns
        -------
        DataTree
            The draws are its groups ``prior`` and ``latent``, and the series ``prior_predictive``.

        Examples
        --------
        >>> model.sample_prior(Y, paths=5, random_seed=1).prior_predictive.sizes["draw"]
        5
        """
        bound = self.bind(take_for(self, Y, returns, exog), presample)
        rng = generator(random_seed)
        specification = bound.specification(priors)
        paths = require_count("paths", paths)
        if any(
            getattr(prior, "distribution", "") == "Flat" for prior in specification.priors.values()
        ):
            raise InputError("Flat priors cannot be drawn from. Use proper ones.")
        with progress(_PREPARING) as job:
            objective = Objective(specification, jacobian=True, compiled=True).without_days()
            result = run_nuts(
                objective, bound, rng, job, draws=draws, tune=500, chains=1, target_accept=0.9
            )
        values = bound.parameters(result.outputs)
        days = bound.days
        prior = label_parameters(bound, values)
        groups = {
            "prior": prior,
            "latent": label_variables(result.variables, specification.axes, prior),
        }
        if not bound.is_composite:
            series = [
                replicate(bound, x, len(days), rng) for x in values.flattened().thinned(paths)
            ]
            groups["prior_predictive"] = label_draws(days, np.array([series]))
        return xr.DataTree.from_dict(groups | observed_groups(days))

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

        Returns
        -------
        DataArray (time, asset, asset_aux)
            In the units of ``Omega`` or ``S``.

        Examples
        --------
        >>> model.simulate(fit.params, 100, random_seed=1).shape
        (100, 3, 3)
        """
        steps = require_count("T", T) + require_count("burn", burn, 0)
        path = self.generate(self.among(params), steps, presample, generator(random_seed))
        return label(path.to_numpy()[burn:].copy(), assets=assets_in(path))
