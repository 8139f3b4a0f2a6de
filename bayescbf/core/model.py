"""What every model answers, and a user's own forecaster made to answer it."""

import inspect
from abc import ABC, ABCMeta, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, fields, is_dataclass
from typing import Any, ClassVar, Protocol, Self, cast, override

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.core.filter import Filter, History, State
from bayescbf.data.array import MATRIX
from bayescbf.data.observations import Observations
from bayescbf.data.types import Label
from bayescbf.support.errors import InputError, require_choice
from bayescbf.support.numerics import Seed


class Forecaster(Protocol):
    """What `backtest` and `Factor` need of a model of your own.

    Examples
    --------
    >>> class Last:
    ...     def fit(self, Y):
    ...         self.last = Y[-1].to_numpy()
    ...         return self
    ...
    ...     def forecast(self, h):
    ...         return [self.last] * h
    >>> mine = cbf.backtest(Y, {"last": Last()}, window=230, workers=1)
    """

    def fit(self, Y: xr.DataArray) -> Any:
        """Estimate from a window. Give it an argument ``returns`` to get those too.

        Parameters
        ----------
        Y : DataArray (time, asset, asset_aux)
            The window.

        Returns
        -------
        object
            Its ``forecast(h)`` gives an (h, n, n) array, or a `Forecast`, which also gets a log
            score, coverage and a value at risk. If it has ``update(new_days)``, returning such an
            object, that is used between refits. Otherwise the model is fitted again at every
            origin.
        """


class Trainer(Protocol):
    """Estimates models on the windows of a backtest, and remembers what it has found."""

    def train(self, model: Forecaster, days: Observations) -> History:
        """Estimate any model, once for these days."""

    def infer(self, model: "Family", days: Observations) -> History:
        """Estimate a model by its likelihood."""


class Wrapper(ABC):
    """A model or a result that passes its work on to another, as a factor model does."""

    @property
    @abstractmethod
    def inner(self) -> Any:
        """The model or the result inside."""


def unwrapped(item: object) -> Any:
    """Give what does the work of a model or of a result."""
    return item.inner if isinstance(item, Wrapper) else item


def _shown(kind: type, names: Iterable[str]) -> list[str]:
    """Leave out the contract's members, which serve the package and not its users."""
    inner = (
        x
        for x in kind.__mro__
        if x.__module__.startswith("bayescbf.") and not hasattr(x, "_is_public")
    )
    hidden = {name for base in inner for name in vars(base) if name[0] != "_"} - {"name"}
    settings = [field.name for field in fields(kind)] if is_dataclass(kind) else []
    return sorted(set(names) - (hidden - set(settings)))


class _Hiding(ABCMeta):
    def __dir__(cls) -> list[str]:
        return _shown(cls, super().__dir__())


class Family(metaclass=_Hiding):
    """An immutable specification, which holds no data. Each is a frozen dataclass.

    Attributes
    ----------
    family
        Its name in model files and saved results.
    needs_definite
        Whether every matrix must be positive definite.
    takes_exog
        Whether regressors drive it.
    takes_panels, takes_absence
        Whether it takes a panel of returns; and matrices in which assets are absent.
    equivariant
        Whether rescaling or reordering the assets does the same to the forecasts, and no more.
    """

    family: ClassVar[str]
    needs_definite = False
    takes_exog = takes_panels = takes_absence = False
    equivariant = True

    def __dir__(self) -> list[str]:
        return _shown(type(self), super().__dir__())

    @property
    def name(self) -> str:
        """The name in summaries and messages."""
        return self.family

    @abstractmethod
    def train(self, days: Observations, trainer: Trainer) -> History:
        """Estimate on a window of a backtest."""

    def parts(self) -> list[object]:
        """List the models that `train` estimates on the days that it is given."""
        return [self]

    def to_keys(self) -> dict[str, object]:
        """Write the settings as the keys of a model file."""
        return {"family": self.family} | asdict(cast(Any, self))

    def saved_keys(self) -> dict[str, object]:
        """Give the keys for a saved result, or refuse if they could not restore the model."""
        return self.to_keys()

    @classmethod
    def known_keys(cls) -> list[str]:
        """List the keys that `from_keys` takes."""
        return [field.name for field in fields(cast(Any, cls))]

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> Self:
        """Make the model from its keys but ``family``. What is not given has its default."""
        for key in keys:
            if not cls.known_keys():
                raise InputError(f"{cls.family} has no settings. Leave out {key}.")
            require_choice(f"setting of {cls.family}:", key, cls.known_keys())
        return cls(**keys)


def mean_of(forecast: Any, horizon: int, n: int) -> np.ndarray:
    """Take a forecaster's output, which is a `Forecast` or a plain (horizon, n, n) array."""
    mean = forecast if callable(getattr(forecast, "mean", len)) else forecast.mean
    mean = np.asarray(mean, dtype=float)
    expected = (horizon, n, n)
    if mean.shape != expected:
        raise InputError(f"forecast({horizon}) must give shape {expected}, not {mean.shape}.")
    return mean


def _beside(method: Callable[..., object], days: Observations) -> dict[str, pd.DataFrame]:
    """Give a copy of the returns to a method that names them."""
    if days.returns is None or "returns" not in inspect.signature(method).parameters:
        return {}
    return {"returns": pd.DataFrame(days.returns, days.time, days.assets, copy=True)}


def _is_of_some(mean: xr.DataArray, assets: list[Label]) -> bool:
    """Tell whether a forecast is labelled by these assets, or by some of them."""
    return all(dim in mean.indexes and mean.indexes[dim].isin(assets).all() for dim in MATRIX)


class _ForeignFilter(Filter):
    """Its state is the user's fitted object, which may change itself when it is updated."""

    pure = resamples = False
    last_forecast: Any = None

    @override
    def advance(self, state: State, days: Observations) -> State:
        if not hasattr(state, "update"):
            raise NotImplementedError
        return state.update(days.labelled.copy(), **_beside(state.update, days))

    @override
    def means(self, state: State, days: Observations, horizons: np.ndarray) -> np.ndarray:
        steps = int(horizons[-1])
        self.last_forecast = state.forecast(steps)
        mean = getattr(self.last_forecast, "mean", None)
        if isinstance(mean, xr.DataArray) and _is_of_some(mean, days.assets):
            whole = mean.reindex(asset=days.assets, asset_aux=days.assets)
            return whole.to_numpy()[None, horizons - 1]
        return mean_of(self.last_forecast, steps, days.n)[None, horizons - 1]

    @override
    def fitted(self, state: State, days: Observations) -> np.ndarray:
        raise InputError("A forecaster of your own gives no conditional means of past days.")


def inputs_for(model: Any, days: Observations) -> Any:
    """Give days to a model. A user's gets a copy: a view would let it change, or see, others."""
    if not isinstance(model, Family):
        return days.labelled.copy()
    return days if days.exog is None or model.takes_exog else days.replace(exog=None, regressors=())


def refitted(model: Forecaster, result: Any, days: Observations, seed: Seed) -> object:
    """Estimate a model inside another again, in the way that gave this result."""
    if isinstance(model, Family):
        return result.update(inputs_for(model, days), refit=True, random_seed=seed)
    return model.fit(inputs_for(model, days))


def history_of(fitted: object, days: Observations) -> History:
    """Give the history of one of our results, or make one for any other."""
    history = getattr(fitted, "history", None)
    return history if isinstance(history, History) else History(_ForeignFilter(), (days,), fitted)


@dataclass(frozen=True, eq=False)
class _Foreign(Family):
    model: Forecaster
    takes_panels = True

    @property
    @override
    def name(self) -> str:
        return str(getattr(self.model, "name", type(self.model).__name__))

    @override
    def to_keys(self) -> dict[str, object]:
        raise InputError(f"{self.name} is a forecaster of your own, which cannot be saved.")

    @override
    def train(self, days: Observations, trainer: Trainer) -> History:
        return history_of(
            self.model.fit(days.labelled.copy(), **_beside(self.model.fit, days)), days
        )


def as_family(model: Forecaster) -> Family:
    """Take any object that has ``fit``."""
    return model if isinstance(model, Family) else _Foreign(model)


def require_model(name: str, model: object, example: str = "CBF(HAR())") -> None:
    """Refuse a class, or anything else that cannot be fitted."""
    if isinstance(model, type) or not hasattr(model, "fit"):
        raise InputError(f"{name} is {model!r}. Give a model such as {example} or EWMA().")
