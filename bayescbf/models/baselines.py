"""Simple forecasters to beat."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, override

from bayescbf.data.days import Days
from bayescbf.dynamics.har import WINDOWS, check_windows
from bayescbf.families.baselines import EntryHAR, Smoother, SplitHAR
from bayescbf.families.contract.family import Trainer
from bayescbf.families.contract.filters import Filter, History
from bayescbf.families.universe.baselines import PanelSmoother, Shrunk
from bayescbf.io.inputs import take_for
from bayescbf.models.saving import Registered
from bayescbf.results.baseline import BaselineFit
from bayescbf.support.errors import InputError, require_count, require_probability


class Baseline(Registered):
    """A forecaster with no law of its own, estimated in closed form. Y need not be definite."""

    @abstractmethod
    def estimate(self, days: Days) -> Filter:
        """Give the filter. Loading a saved result repeats this on the saved days."""

    @override
    def train(self, days: Days, trainer: Trainer) -> History:
        return History(self.estimate(days), (days,))

    def fit(
        self, Y: Any, *, returns: Any = None, exog: Any = None, priors: None = None
    ) -> BaselineFit:
        """Estimate from the data. With daily `returns`, its forecasts have a value at risk."""
        if priors is not None:
            raise InputError(f"{self.name} has no likelihood, and so takes no priors.")
        days = take_for(self, Y, returns, exog)
        return BaselineFit(self, History(self.estimate(days), (days,)))


@dataclass(frozen=True)
class _HARBaseline(Baseline):
    windows: tuple[int, ...] = WINDOWS

    def __post_init__(self) -> None:
        object.__setattr__(self, "windows", check_windows(self.windows))


@dataclass(frozen=True)
class VARHAR(_HARBaseline):
    """The paper's diagonal VAR-HAR: a HAR regression for each entry. It can turn indefinite."""

    family = "var-har"
    name = "VAR-HAR"

    @override
    def estimate(self, days: Days) -> Filter:
        return EntryHAR(days, self.windows)


@dataclass(frozen=True)
class LogHARDRD(_HARBaseline):
    """A HAR for each log variance, and one scalar HAR for all the correlations.

    A variance is forecast by exp(log forecast + s²/2), with s² the regression's residual variance.
    """

    family = "log-har-drd"
    name = "log-HAR-DRD"

    @override
    def estimate(self, days: Days) -> Filter:
        return SplitHAR(days, self.windows)


@dataclass(frozen=True)
class RandomWalk(Baseline):
    """The last matrix, at every horizon."""

    family = "random-walk"
    name = "random walk"

    @override
    def estimate(self, days: Days) -> Filter:
        return Smoother.of(days, 0.0)


@dataclass(frozen=True)
class EWMA(Baseline):
    """An exponentially weighted mean of the past matrices, at every horizon. It takes panels too.

    Parameters
    ----------
    decay : float
        The factor by which a day's weight falls each day.
    """

    family = "ewma"
    name = "EWMA"
    takes_panels = True
    decay: float = 0.94

    def __post_init__(self) -> None:
        require_probability("decay", self.decay)

    @override
    def estimate(self, days: Days) -> Filter:
        return PanelSmoother(self.decay) if days.is_panel else Smoother.of(days, self.decay)


@dataclass(frozen=True)
class LedoitWolf(Baseline):
    """The mean of the last matrices, shrunk towards a multiple of I, at every horizon.

    This is the linear shrinkage of Ledoit and Wolf (2004), about a mean return of zero. It takes
    panels, and matrices that are singular or lack assets.

    Parameters
    ----------
    window : int
        How many days.
    """

    family = "ledoit-wolf"
    name = "Ledoit-Wolf"
    takes_panels = takes_absence = True
    equivariant = False
    window: int = 500

    def __post_init__(self) -> None:
        require_count("window", self.window, 2)

    @override
    def estimate(self, days: Days) -> Filter:
        return Shrunk(self.window)
