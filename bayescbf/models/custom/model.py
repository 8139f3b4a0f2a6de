"""A model of one's own, in four methods."""

from abc import abstractmethod
from typing import TYPE_CHECKING, override

import numpy as np
import xarray as xr

from bayescbf.core.filter import Rng
from bayescbf.core.likelihood import BoundModel, Params, Presample
from bayescbf.core.parameters import Flat
from bayescbf.data.observations import Observations
from bayescbf.models.base import Model
from bayescbf.support.errors import InputError
from bayescbf.support.lazy import Tensor

type State = Tensor | tuple[Tensor, ...]

if TYPE_CHECKING:
    from bayescbf.models.custom.bound import BoundCustom
    from bayescbf.models.custom.steps import Day


class Custom(Model):
    """A model of your own. Subclass it, and write `parameters`, `start`, `step` and `law`.

    With s₁ = start(p), each day's matrix Yₜ has the distribution law(p, sₜ), and then
    sₜ₊₁ = step(p, sₜ, dayₜ). The model has the methods of `CBF`, and `fit` is the posterior mode
    under its own priors. Open its saved results with ``load(path, model=...)``.

    Examples
    --------
    >>> class Scalar(Custom):
    ...     def parameters(self, Y):
    ...         w = pm.Dirichlet("w", np.ones(3))
    ...         nu = Y.shape[1] + 1 + pm.LogNormal("excess", 3, 1)
    ...         return {"w": w, "nu": nu, "S": Y.mean(axis=0)}
    ...
    ...     def start(self, p):
    ...         return p["S"]
    ...
    ...     def step(self, p, state, day):
    ...         return p["w"][0] * p["S"] + p["w"][1] * day.Y + p["w"][2] * state
    ...
    ...     def law(self, p, state):
    ...         return MatrixF.dist(p["nu"], p["nu"], mean=state)
    """

    family = "custom"
    fit_priors = "default"
    takes_exog = True

    @abstractmethod
    def parameters(self, Y: np.ndarray) -> dict[str, Tensor]:
        """Declare the variables. This runs inside a ``pm.Model`` that has the dimension ``asset``.

        Parameters
        ----------
        Y : ndarray (day, asset, asset)
            The estimation days. Add an argument ``returns`` or ``exog`` to get those too.

        Returns
        -------
        dict
            The `p` of the other methods: tensors, and constants such as a sample mean.
        """

    @abstractmethod
    def start(self, p: dict[str, Tensor]) -> State:
        """Give the state before the first day: a tensor, or a tuple of them.

        Parameters
        ----------
        p : dict
            What `parameters` gave.

        Returns
        -------
        tensor or tuple of them
        """

    @abstractmethod
    def step(self, p: dict[str, Tensor], state: State, day: "Day") -> State:
        """Give the state after a day.

        Parameters
        ----------
        p : dict
            What `parameters` gave.
        state : tensor or tuple of them
            That before the day.
        day
            ``day.Y`` is its matrix, ``day.returns`` its returns by asset, and ``day.exog`` its
            regressors, by (regressor, asset) if any differs between assets. The last two are None
            unless they were given.

        Returns
        -------
        tensor or tuple of them
            With the shapes of `state`.
        """

    @abstractmethod
    def law(self, p: dict[str, Tensor], state: State) -> Tensor | dict[str, Tensor]:
        """Give the next day's distribution: any ``.dist()`` that has a density and draws.

        `MatrixF` and the three other built-in distributions are the fastest.

        Parameters
        ----------
        p : dict
            What `parameters` gave.
        state : tensor or tuple of them
            That after the days so far.

        Returns
        -------
        TensorVariable (asset, asset), or dict
            A dictionary gives the distributions of ``"Y"`` and of ``"returns"``.
        """

    @property
    @override
    def name(self) -> str:
        return type(self).__name__

    @override
    def to_keys(self) -> dict[str, object]:
        return {"family": Custom.family, "class": type(self).__name__}

    def _bound(
        self, days: Observations, presample: Presample, stated: Params | None = None
    ) -> "BoundCustom":
        from bayescbf.models.custom.bound import BoundCustom

        if presample is not None:
            raise InputError(f"{self.name} takes no presample: its start gives the first state.")
        return BoundCustom(self, days, stated)

    @override
    def among(self, params: Params) -> Params:
        return params.to_dataset() if isinstance(params, xr.DataTree) else params

    @override
    def bind(self, days: Observations, presample: Presample = None) -> BoundModel[Flat]:
        return self._bound(days, presample)

    @override
    def bind_params(
        self, days: Observations, params: Params, presample: Presample
    ) -> tuple[BoundModel[Flat], Flat]:
        bound = self._bound(days, presample, params)
        return bound, bound.read(params)

    @override
    def restore(
        self, days: Observations, constants: xr.Dataset, stored: xr.Dataset
    ) -> BoundModel[Flat]:
        return self._bound(days, None, constants)

    @override
    def generate(self, params: Params, steps: int, presample: Presample, rng: Rng) -> xr.DataArray:
        from bayescbf.models.custom.bound import simulate

        return simulate(self, params, steps, rng)
