"""The paper's models: CBF and CAW."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, override

import numpy as np

from bayescbf.distributions.innovations import Innovation, WishartInnovation
from bayescbf.distributions.laws import LAWS, law_named
from bayescbf.families.conditional.family import Conditional
from bayescbf.families.conditional.moments import Moments
from bayescbf.families.conditional.ordering import search_order
from bayescbf.families.conditional.user_params import assets_of, read_params
from bayescbf.families.contract.likelihood import Params
from bayescbf.inference.maximum_likelihood import estimate
from bayescbf.io.inputs import take_for
from bayescbf.models.estimable import Model
from bayescbf.models.saving import registered
from bayescbf.support.errors import InputError, require_choice, require_count
from bayescbf.support.threads import one_thread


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
        parameters, _, reparametrisation = read_params(
            self, self.among(params), assets := assets_of(params), None
        )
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
        The paper's law, or another with the mean Σ.
    order : sequence of int, optional
        For the Riesz laws: the assets' positions, first to last. See `best_order`.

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
                f"The {self.innovation.title} law has no order. Only the Riesz laws do."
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

    def best_order(self, Y: Any, *, returns: Any = None) -> Self:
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
