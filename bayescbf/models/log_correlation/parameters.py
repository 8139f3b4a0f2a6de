"""Which parameters a model of so many assets has, and their values as plain arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayescbf.data.types import Label
from bayescbf.support.numerics import Batched

COMPONENTS = (
    "variance, common",
    "variance, by asset",
    "correlation, common",
    "correlation, by asset",
    "correlation, by pair",
)
INNOVATION = ("scale", "shape", "skew[variance]", "skew[correlation]", "sigma", "nu")
RETURN_DRIVERS = ("return, 1 day", "return, 5 days", "size of return")
RETURN_DAYS = 5
BOUNDS = {"scale": (0.0, 1e3), "shape": (0.01, 1e6), "sigma": (0.0, 1e2), "nu": (2.0, 1e6)}


@dataclass(frozen=True)
class Layout:
    """The model's dimensions. With under four assets, the later components and shocks do not exist.

    Attributes
    ----------
    regressors
        Each one's name, and whether it differs between assets.
    """

    windows: tuple[int, ...]
    n: int
    leverage: bool = False
    regressors: tuple[tuple[str, bool], ...] = ()

    @property
    def m(self) -> int:
        """The number of entries in x and r together."""
        return self.n + min(self.n, self.n * (self.n - 1) // 2)

    @property
    def p(self) -> int:
        """The dimension of u."""
        return self.n * (self.n + 1) // 2 - self.m

    @property
    def components(self) -> list[str]:
        """The rows of φ."""
        return list(COMPONENTS[: {1: 1, 2: 3, 3: 4}.get(self.n, 5)])

    @property
    def innovation(self) -> list[str]:
        """The parameters of the shocks."""
        return list(INNOVATION[: {1: 3, 2: 4, 3: 4}.get(self.n, 6)])

    @property
    def extras(self) -> list[str]:
        """The drivers of the variances beyond the windows."""
        return [*RETURN_DRIVERS * self.leverage, *(name for name, _ in self.regressors)]

    @cached_property
    def has_beta(self) -> np.ndarray:
        """Mark, by (common or by asset, extra driver), the coefficients that exist."""
        varies = [True] * (len(RETURN_DRIVERS) * self.leverage) + [x for _, x in self.regressors]
        return np.array([[True] * len(varies), [x and self.n > 1 for x in varies]], dtype=bool)

    @property
    def effects(self) -> list[str]:
        """Name those coefficients."""
        parts = "common", "by asset"
        return [f"{self.extras[j]}, {parts[i]}" for i, j in np.argwhere(self.has_beta)]

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Those of the fields of `Parameters`."""
        return [
            (len(self.components), len(self.windows)),
            (len(self.effects),),
            (len(self.innovation),),
        ]

    def parameters(self, vector: np.ndarray) -> "Parameters":
        """Undo `Parameters.vector`."""
        phi, beta, innovation = np.split(
            vector, np.cumsum([np.prod(x) for x in self.shapes[:2]]), axis=-1
        )
        return Parameters(phi.reshape(*vector.shape[:-1], *self.shapes[0]), beta, innovation)

    def shocks(self, assets: list[Label]) -> list[str]:
        """Label the entries of x and r."""
        correlations = [f"correlation {x}" for x in assets] if self.n > 2 else ["correlation"]
        return [*(f"variance {x}" for x in assets), *correlations][: self.m]


@dataclass(frozen=True)
class Parameters(Batched):
    """φ by (component, window), the coefficients of the extra drivers, and those of the shocks."""

    phi: np.ndarray
    beta: np.ndarray
    innovation: np.ndarray

    @property
    def vector(self) -> np.ndarray:
        """All of them, along one axis."""
        return np.concatenate(
            [self.phi.reshape(*self.leading, -1), self.beta, self.innovation], axis=-1
        )

    def components(self, first: int) -> np.ndarray:
        """Give two rows of φ, the common one and that by asset; zero where they do not exist."""
        rows = np.zeros((*self.leading, 2, self.phi.shape[-1]))
        pair = self.phi[..., first : first + 2, :]
        rows[..., : pair.shape[-2], :] = pair
        return rows

    def mean(self) -> "Parameters":
        """Average the draws, keeping their axis."""
        return Parameters(*(array.mean(axis=0, keepdims=True) for array in self.arrays))


def radius(phi: np.ndarray, windows: tuple[int, ...]) -> np.ndarray:
    """Find each component's largest root: the factor by which its slowest mode fades each day."""
    lags = phi @ ((np.arange(windows[-1]) < np.c_[list(windows)]) / np.c_[list(windows)])
    return np.array(
        [np.abs(np.roots([1, *-coefficients])).max(initial=0.0) for coefficients in lags]
    )
