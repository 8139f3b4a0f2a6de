"""What every model answers, whether or not it has a likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any, ClassVar, Protocol, Self, cast

from bayescbf.data.days import Days
from bayescbf.families.contract.filters import History
from bayescbf.support.errors import require_choice


class Trainer(Protocol):
    """Estimates models on the windows of a backtest, and remembers what it has found."""

    def train(self, model: Any, days: Days) -> History:
        """Estimate any model, once for these days."""

    def infer(self, model: Any, days: Days) -> History:
        """Estimate a model by its likelihood."""


class Family(ABC):
    """An immutable specification, which holds no data. Each is a frozen dataclass.

    Attributes
    ----------
    family
        Its name in model files and saved results.
    needs_definite
        Whether every matrix must be positive definite.
    takes_exog
        Whether regressors drive it.
    equivariant
        Whether rescaling or reordering the assets does the same to the forecasts, and no more.
    """

    family: ClassVar[str]
    needs_definite = False
    takes_exog = False
    equivariant = True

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

    @classmethod
    def known_keys(cls) -> list[str]:
        """List the keys that `from_keys` takes."""
        return [field.name for field in fields(cast(Any, cls))]

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> Self:
        """Make the model from its keys but ``family``. What is not given has its default."""
        for key in keys:
            require_choice(f"setting of {cls.family}:", key, cls.known_keys())
        return cls(**keys)
