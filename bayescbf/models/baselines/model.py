"""Simple forecasters to beat."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import override

from bayescbf.core.filter import Filter, History
from bayescbf.core.model import Trainer
from bayescbf.data.observations import Observations
from bayescbf.data.types import RegressorsLike, TableLike
from bayescbf.io.inputs import take_for
from bayescbf.models.baselines.filters import EntryHAR, PanelSmoother, Shrunk, Smoother, SplitHAR
from bayescbf.models.cbf.bekk import WINDOWS, check_windows
from bayescbf.models.saving import Registered, registered
from bayescbf.results.base import BaselineFit
from bayescbf.support.errors import InputError, require_count, require_probability


class Baseline(Registered):
    """A forecaster with no distribution, estimated in closed form. Y need not be definite."""

    @abstractmethod
    def estimate(self, days: Observations) -> Filter:
        """Give the filter. Loading a saved result repeats this on the saved days."""

    @override
    def train(self, days: Observations, trainer: Trainer) -> History:
        return History(self.estimate(days), (days,))

    def fit(
        self,
        Y: TableLike | Observations,
        *,
        returns: TableLike | None = None,
        exog: RegressorsLike | None = None,
        priors: None = None,
    ) -> BaselineFit:
        """Estimate from the data.

        Parameters
        ----------
        Y : array (time, asset, asset)
            Covariance matrices, oldest first.
        returns : frame or array, optional
            Each day's close-to-close returns. With them, forecasts have a value at risk.
        exog, priors : None
            A baseline takes neither.

        Returns
        -------
        BaselineFit
            It has no distribution, so its intervals come from the bootstrap.

        Examples
        --------
        >>> cbf.EWMA().fit(Y, returns=R).forecast(1).value_at_risk(0.05).shape
        (1,)
        """
        if priors is not None:
            raise InputError(f"{self.name} has no likelihood, and so takes no priors.")
        days = take_for(self, Y, returns, exog)
        return BaselineFit(self, History(self.estimate(days), (days,)))


@dataclass(frozen=True)
class _HARBaseline(Baseline):
    windows: tuple[int, ...] = WINDOWS

    def __post_init__(self) -> None:
        object.__setattr__(self, "windows", check_windows(self.windows))


@registered
@dataclass(frozen=True)
class VARHAR(_HARBaseline):
    r"""The paper's diagonal VAR-HAR: a HAR regression for each entry. It can turn indefinite.

    .. math:: y_{ij,t} = c_{ij} + \sum_v a_{ijv} \bar y_{ij,t-1,v} + e_{ij,t}

    Parameters
    ----------
    windows : sequence of int
        The lengths v of the averages.

    Examples
    --------
    >>> VARHAR((1, 3, 12)).fit(Y).forecast(2).mean.shape
    (2, 3, 3)
    """

    family = "var-har"
    name = "VAR-HAR"

    @override
    def estimate(self, days: Observations) -> Filter:
        return EntryHAR(days, self.windows)


@registered
@dataclass(frozen=True)
class LogHARDRD(_HARBaseline):
    r"""A HAR for each log variance, and one scalar HAR for all the correlations.

    A variance is forecast by exp(log forecast + s²/2), with s² the regression's residual variance.

    .. math:: \ln y_{ii,t} = c_i + \sum_v a_{iv} \overline{\ln y}_{ii,t-1,v} + e_{it}, \qquad
        R_t = \bar R + \sum_v b_v (\bar R_{t-1,v} - \bar R) + E_t

    Parameters
    ----------
    windows : sequence of int
        The lengths v of the averages.

    Examples
    --------
    >>> LogHARDRD((1, 3, 12)).fit(Y).forecast(2).mean.shape
    (2, 3, 3)
    """

    family = "log-har-drd"
    name = "log-HAR-DRD"

    @override
    def estimate(self, days: Observations) -> Filter:
        return SplitHAR(days, self.windows)


@registered
@dataclass(frozen=True)
class RandomWalk(Baseline):
    r"""The last matrix, at every horizon.

    .. math:: \Sigma_{t+h} = Y_t

    Examples
    --------
    >>> np.allclose(RandomWalk().fit(Y).forecast().matrix(), Y[-1])
    True
    """

    family = "random-walk"
    name = "random walk"

    @override
    def estimate(self, days: Observations) -> Filter:
        return Smoother.of(days, 0.0)


@registered
@dataclass(frozen=True)
class EWMA(Baseline):
    r"""An exponentially weighted mean of the past matrices, at every horizon. It takes panels too.

    .. math:: \Sigma_{t+1} = \lambda \Sigma_t + (1 - \lambda) Y_t

    Parameters
    ----------
    decay : float
        λ, the factor by which a day's weight falls each day.

    Examples
    --------
    >>> EWMA(0.8).fit(Y).forecast(2).mean.shape
    (2, 3, 3)
    """

    family = "ewma"
    name = "EWMA"
    takes_panels = True
    decay: float = 0.94

    def __post_init__(self) -> None:
        require_probability("decay", self.decay)

    @override
    def estimate(self, days: Observations) -> Filter:
        return PanelSmoother(self.decay) if days.is_panel else Smoother.of(days, self.decay)


@registered
@dataclass(frozen=True)
class LedoitWolf(Baseline):
    r"""The mean of the last matrices, shrunk towards a multiple of I, at every horizon.

    This is the linear shrinkage of Ledoit and Wolf (2004), about a mean return of zero. It takes
    panels, and matrices that are singular or lack assets.

    .. math:: \Sigma = (1 - s) \bar Y + s \frac{\text{tr} \bar Y}{n} I

    Parameters
    ----------
    window : int
        How many days.

    Examples
    --------
    >>> LedoitWolf(250).fit(cbf.panel(stocks[-300:])).forecast().matrix().shape
    (20, 20)
    """

    family = "ledoit-wolf"
    name = "Ledoit-Wolf"
    takes_panels = takes_absence = True
    equivariant = False
    window: int = 500

    def __post_init__(self) -> None:
        require_count("window", self.window, 2)

    @override
    def estimate(self, days: Observations) -> Filter:
        return Shrunk(self.window)
