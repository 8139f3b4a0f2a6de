"""The paper's models: CBF and CAW."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Any, Self, cast, override

import numpy as np
import scipy
import xarray as xr

from bayescbf.core.filter import Rng
from bayescbf.core.likelihood import Likelihood, Params, Presample
from bayescbf.data.array import label
from bayescbf.data.observations import Observations
from bayescbf.data.types import TableLike
from bayescbf.distributions.innovations import LARGEST_NU, Innovation, WishartInnovation
from bayescbf.distributions.laws import LAWS, law_named
from bayescbf.inference.maximum_likelihood import estimate
from bayescbf.io.inputs import take_for
from bayescbf.models.base import Model
from bayescbf.models.cbf.asymmetry import AsymmetricTerm, Reparametrisation
from bayescbf.models.cbf.bekk import BEKK, HAR
from bayescbf.models.cbf.bound import BoundConditional
from bayescbf.models.cbf.filter import filter_for
from bayescbf.models.cbf.moments import Moments
from bayescbf.models.cbf.parameter_arrays import Parameters
from bayescbf.models.cbf.score_driven import ScoreDriven
from bayescbf.models.cbf.specification import Sample, Specification, fallen
from bayescbf.models.cbf.user_params import assets_of, read_params
from bayescbf.models.saving import registered
from bayescbf.support.errors import InputError, ModelWarning, require_choice, require_count, warn
from bayescbf.support.progress import progress
from bayescbf.support.threads import one_thread

DYNAMICS: dict[str, Any] = {"bekk": BEKK, "har": HAR, "score-driven": ScoreDriven}
_PLACES, _ROUNDS, _WORTH_A_MOVE = 6, 3, 0.5


class Conditional(Specification, Likelihood):
    """Given the past, Y has a distribution whose mean Σ follows a recursion."""

    parameter_names = ("nu1", "nu2", "A", "B", "G", "Omega", "S", "N")

    @override
    def bind(self, days: Observations, presample: Presample = None) -> BoundConditional:
        mean = days.mean(days.Y)
        state = self.dynamics.read_presample(presample, mean, days.assets)
        self.innovation.positions(days.n)
        reparametrisation = (
            AsymmetricTerm(mean, days.mean(fallen(days)))
            if self.dynamics.asymmetric
            else Reparametrisation()
        )
        return BoundConditional(self, days, mean, state, reparametrisation)

    @override
    def bind_params(
        self, days: Observations, params: Params, presample: Presample
    ) -> tuple[BoundConditional, Parameters]:
        bound = self.bind(days, presample)
        parameters, S, reparametrisation = read_params(self, params, days.assets, bound)
        model_filter = filter_for(self, parameters, bound.presample, reparametrisation)
        if not abs(model_filter.log_density(model_filter.start, days).sum()) < float("inf"):
            raise InputError(
                f"Under these parameters Σ overflows or turns singular; their stationarity radius "
                f"is {parameters.radius:.4g}. Use smaller coefficients."
            )
        return replace(bound, reparametrisation=reparametrisation, stated=True, S=S), parameters

    @override
    def restore(
        self, days: Observations, constants: xr.Dataset, stored: xr.Dataset
    ) -> BoundConditional:
        names = [name for name in ("Y", "Sigma") if f"presample_{name}" in constants]
        bound = self.bind(days, {name: constants[f"presample_{name}"] for name in names})
        bound = replace(bound, mean=constants["sample_mean"].to_numpy())
        if self.dynamics.asymmetric:
            bound = replace(
                bound, reparametrisation=AsymmetricTerm(*constants["falls_means"].to_numpy())
            )
        if "draw" in stored.dims:
            return bound
        return replace(bound, stated=True, S=stored["S"].to_numpy() if "S" in stored else None)

    @override
    def generate(self, params: Params, steps: int, presample: Presample, rng: Rng) -> xr.DataArray:
        assets = assets_of(params)
        parameters, S, reparametrisation = read_params(self, params, assets, None)
        if S is None:
            problem = f"The model is not stationary: its radius is {parameters.radius:.4g}"
            if presample is None:
                raise InputError(f"{problem}, so it has no mean to start from. Give presample.")
            warn(f"{problem}, so the simulated series has no finite mean.", ModelWarning)
        model_filter = filter_for(
            self, parameters, self.dynamics.read_presample(presample, S, assets), reparametrisation
        )
        return label(
            model_filter.simulate(model_filter.start, steps, 1, rng).matrices()[0], assets=assets
        )

    @override
    def to_keys(self) -> dict[str, object]:
        kind = next(
            (k for k, dynamics_class in DYNAMICS.items() if type(self.dynamics) is dynamics_class),
            None,
        )
        keys = {"family": self.family, "dynamics": kind or type(self.dynamics).__name__.lower()}
        settings = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        return keys | asdict(cast(Any, self.dynamics)) | settings

    @classmethod
    @override
    def known_keys(cls) -> list[str]:
        return [field.name for kind in (cls, *DYNAMICS.values()) for field in fields(kind)]

    @classmethod
    @override
    def from_keys(cls, keys: Mapping[str, Any]) -> Self:
        rest = dict(keys)
        kind = rest.pop("dynamics", "har" if "windows" in rest else "bekk")
        settings = {field.name: rest.pop(field.name) for field in fields(cls) if field.name in rest}
        require_choice("dynamics", kind, DYNAMICS)
        known = [field.name for owner in (DYNAMICS[kind], cls) for field in fields(owner)]
        for key in rest:
            owner = kind if key in cls.known_keys() else cls.family
            require_choice(f"setting of {owner}:", key, known)
        return cls(DYNAMICS[kind](**rest), **settings)


def _best_fit(
    bound: Sample, parameters: Parameters, law: Innovation, x: np.ndarray
) -> tuple[float, np.ndarray]:
    """Maximise over the logarithms x of each degree of freedom's excess, holding Σ."""
    series = bound.series._replace(order=law.positions(parameters.n))
    lower = law.lower_bounds(parameters.n)
    scale = np.sqrt(len(bound.days))  # About one over a standard error.

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        excess = np.exp(np.minimum(z / scale, np.log(LARGEST_NU)))
        loglik = bound.model.recursion.log_likelihood(
            law, replace(parameters, nu=lower + excess), series
        )
        return -loglik[0], -loglik[4] * excess / scale

    result = scipy.optimize.minimize(
        loss, x * scale, jac=True, method="L-BFGS-B", options={"gtol": 0.1, "maxiter": 25}
    )
    return -float(result.fun), result.x / scale


def search_order(bound: Sample, parameters: Parameters) -> tuple[int, ...]:
    """Move one asset at a time to its best of a few places, for as long as that helps."""
    law, n = bound.model.innovation, parameters.n
    order = law.positions(n).tolist()
    best, x = _best_fit(bound, parameters, law, np.log(parameters.nu - law.lower_bounds(n)))
    with progress("Searching the orders", _ROUNDS * n) as job:
        for _ in range(_ROUNDS):
            before = best
            for asset in range(n):
                at = order.index(asset)
                others = [other for other in order if other != asset]
                places = {
                    *np.linspace(0, n - 1, _PLACES).round().astype(int).tolist(),
                    at - 1,
                    at + 1,
                }
                for place in sorted(places.intersection(range(n)) - {at}):
                    tried = [*others[:place], asset, *others[place:]]
                    value, moved = _best_fit(bound, parameters, replace(law, order=tuple(tried)), x)
                    if value > best + _WORTH_A_MOVE:
                        best, x, order = value, moved, tried
                job.done += 1
            if best == before:
                break
    return tuple(order)


class ConditionalModel(Conditional, Model):
    """What `CBF` and `CAW` have beyond any other model."""

    def moments(self, params: Params) -> Moments:
        """Give the stationarity radius and the unconditional moments at given parameters.

        Parameters
        ----------
        params : mapping or Dataset
            As for `fix`.

        Returns
        -------
        Moments
            It has ``radius``, ``second_moment_radius``, ``persistence``, ``half_life`` in days,
            ``mean`` in the matrices' units, ``covariance()`` and ``autocorrelation(lags)``.

        Examples
        --------
        >>> params = {"nu1": 25, "nu2": 15, "A": 0.5, "B": 0.8, "S": np.eye(2)}
        >>> round(float(model.moments(params).radius), 2)
        0.89
        """
        assets = assets_of(params)
        parameters, _, reparametrisation = read_params(self, self.among(params), assets, None)
        return Moments(self, parameters, assets, reparametrisation)


@registered
@dataclass(frozen=True)
class CBF(ConditionalModel):
    r"""The Conditional BEKK matrix-F model: given the past, Y is matrix-F with mean Σ.

    .. math:: Y_t = \Sigma_t^{1/2} \Delta_t \Sigma_t^{1/2}, \qquad
        \Delta_t \sim F\left(\nu_1, \nu_2, \frac{\nu_2 - n - 1}{\nu_1} I_n\right)

    The recursion for Σ is `BEKK`, `HAR` or `ScoreDriven`. A model is an immutable specification
    and holds no data.

    Parameters
    ----------
    dynamics : BEKK, HAR or ScoreDriven
        The recursion for Σ.
    targeting : bool
        Hold the unconditional mean S at the sample mean, in place of estimating Ω.
    law : {"matrix-f", "t-wishart", "t-riesz", "f-riesz"}
        The paper's distribution, or another with the mean Σ.
    order : sequence of int, optional
        For the Riesz distributions: the assets' positions, first to last. See `best_order`.

    Examples
    --------
    >>> round(float(CBF(cbf.BEKK()).fit(Y).params["nu2"]))
    14
    """

    law: str = "matrix-f"
    order: tuple[int, ...] = ()

    family = "cbf"

    def __post_init__(self) -> None:
        require_choice("law", self.law, LAWS)
        order = tuple(
            require_count("Each position in order", x, 0)
            for x in np.atleast_1d(self.order).tolist()
        )
        if sorted(order) != list(range(len(order))):
            raise InputError(f"order must hold each asset's position once, from 0, not {order}.")
        object.__setattr__(self, "order", order)
        if order:
            self._require_order()
        object.__setattr__(self, "equivariant", not self.innovation.by_asset)
        super().__post_init__()

    def _require_order(self) -> None:
        if not self.innovation.by_asset:
            raise InputError(
                f"The {self.innovation.title} distribution has no order. Only the Riesz ones do."
            )

    @cached_property
    @override
    def innovation(self) -> Innovation:
        return law_named(self.law, self.order)

    @override
    def with_simpler_law(self) -> Iterator[Self]:
        for title, on_boundary in self.innovation.nests.items():
            if not on_boundary:
                yield replace(self, law=title.lower(), order=())

    def best_order(self, Y: TableLike | Observations, *, returns: TableLike | None = None) -> Self:
        """Give the model with the best order of the assets that a greedy search finds.

        Results stay in the data's own order. Before a backtest, search its first window alone.

        Parameters
        ----------
        Y : array (time, asset, asset)
            Covariance matrices, oldest first.
        returns : frame or array, optional
            Each day's close-to-close returns.

        Returns
        -------
        CBF
            The same model, with its `order` set.

        Examples
        --------
        >>> len(CBF(cbf.BEKK(), law="t-riesz").best_order(Y).order)
        3
        """
        self._require_order()
        bound = self.bind(take_for(self, Y, returns, None))
        bound.require_enough_days()
        with one_thread():
            return replace(self, order=search_order(bound, estimate(bound).parameters))


@registered
@dataclass(frozen=True)
class CAW(ConditionalModel):
    r"""The Conditional Autoregressive Wishart model: the limit of `CBF` as nu2 grows.

    .. math:: Y_t \mid \text{past} \sim \text{Wishart}(\nu_1, \Sigma_t / \nu_1)

    Parameters
    ----------
    dynamics : BEKK, HAR or ScoreDriven
        The recursion for Σ.
    targeting : bool
        Hold the unconditional mean S at the sample mean, in place of estimating Ω.

    Examples
    --------
    >>> "nu2" in CAW(cbf.BEKK()).fit(Y).params
    False
    """

    family = "caw"

    @property
    @override
    def innovation(self) -> Innovation:
        return WishartInnovation()
