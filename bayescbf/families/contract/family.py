"""What every model answers, whether or not it has a likelihood."""

from abc import ABC, ABCMeta, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import asdict, fields, is_dataclass
from typing import Any, ClassVar, Protocol, Self, cast

from bayescbf.data.days import Days
from bayescbf.families.contract.filters import History
from bayescbf.support.errors import InputError, require_choice


class Trainer(Protocol):
    """Estimates models on the windows of a backtest, and remembers what it has found."""

    def train(self, model: Any, days: Days) -> History:
        """Estimate any model, once for these days."""

    def infer(self, model: Any, days: Days) -> History:
        """Estimate a model by its likelihood."""


class Wrapper(ABC):
    """A model or a result that passes its work on to another, as a factor model does."""

    @property
    @abstractmethod
    def inner(self) -> Any:
        """The model or the result inside."""


def unwrapped(item: Any) -> Any:
    """Give what does the work of a model or of a result."""
    return item.inner if isinstance(item, Wrapper) else item


def _shown(kind: type, names: Iterable[str]) -> list[str]:
    """Leave out the contract's members, which serve the package and not its users."""
    inner = (x for x in kind.__mro__ if x.__module__.startswith("bayescbf.families."))
    hidden = {name for own in inner for name in vars(own) if name[0] != "_"} - {"name"}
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
    def train(self, days: Days, trainer: Trainer) -> History:
        """Estimate on a window of a backtest."""

    def parts(self) -> list[Any]:
        """List the models that `train` estimates on the days that it is given."""
        return [self]

    def to_keys(self) -> dict[str, Any]:
        """Write the settings as the keys of a model file."""
        return {"family": self.family} | asdict(cast(Any, self))

    def saved_keys(self) -> dict[str, Any]:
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
