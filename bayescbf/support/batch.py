"""Records of arrays that share leading dimensions, and work cut down to fit in memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import Any, Self

import numpy as np

_NUMBERS_AT_ONCE = 2**22


def batches(count: int, size: int) -> Iterator[slice]:
    """Cut `count` items of `size` numbers each into runs that take some tens of megabytes."""
    step = max(1, _NUMBERS_AT_ONCE // max(1, size))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


@dataclass(frozen=True)
class Batched:
    """Arrays with the same leading dimensions, such as draws. The last has one axis of its own."""

    @property
    def arrays(self) -> Any:
        """The arrays, in the order of the fields."""
        return tuple(vars(self).values())

    @property
    def leading(self) -> tuple[int, ...]:
        """The shape that they share."""
        return self.arrays[-1].shape[:-1]

    def __getitem__(self, index: Any) -> Self:
        return type(self)(*(np.ascontiguousarray(array[index]) for array in self.arrays))

    def __len__(self) -> int:
        return self.leading[0]

    def __iter__(self) -> Iterator[Self]:
        return (self[draw] for draw in range(len(self)))

    def flattened(self) -> Self:
        """Merge the leading dimensions into one, or add one."""
        count, axes = prod(self.leading), len(self.leading)
        return type(self)(*(array.reshape(count, *array.shape[axes:]) for array in self.arrays))

    def thinned(self, count: int) -> Self:
        """Keep at most this many draws, evenly spaced."""
        return self[np.linspace(0, len(self) - 1, min(count, len(self))).round().astype(int)]
