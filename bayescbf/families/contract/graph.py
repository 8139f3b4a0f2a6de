"""A family's part of the PyMC model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np

from bayescbf.support.lazy import Tensor

type Arrays = dict[str, np.ndarray]
type Tensors = Mapping[str, Tensor]
type Declare = Callable[..., Tensor]  # Takes a name, a region and its context; gives the variable.


class Graph(ABC):
    """It is hashable, and writes no size or number of the data into the graph.

    So one compiled graph serves every data set.

    Attributes
    ----------
    compiles
        Whether Numba can compile the whole of a frozen model.
    is_series
        False for a composite likelihood: a potential of prepared data, which draws nothing.
    """

    compiles = is_series = True

    @property
    @abstractmethod
    def key(self) -> Hashable:
        """Equal for graphs whose log densities differ in their data alone."""

    @abstractmethod
    def build(self, declare: Declare, data: Tensors, frozen: bool) -> list[Tensor]:
        """Declare the variables, and give the parameters."""

    def reads(self) -> Sequence[str]:
        """Name the constants that the methods below need."""
        return ()

    def prepare(self, Y: np.ndarray, data: Arrays) -> Arrays:
        """Find what the likelihood needs of a series, and no parameter changes."""
        return {}

    @abstractmethod
    def logp(self, Y: Tensor, parameters: Sequence[Tensor], data: Tensors) -> Tensor:
        """Build each day's log density. The data include what was prepared."""

    def total(self, Y: Tensor, parameters: Sequence[Tensor], data: Tensors) -> Tensor:
        """Build their sum."""
        return self.logp(Y, parameters, data).sum()

    def draw(
        self, days: int, rng: np.random.Generator, parameters: Sequence[np.ndarray], data: Arrays
    ) -> np.ndarray:
        """Simulate a series."""
        raise NotImplementedError
