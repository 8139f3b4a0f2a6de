"""A log density with its gradient, as one function of a flat vector."""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from bayescbf.backend.compilation.fallback import private
from bayescbf.backend.compilation.functions import Function, numba_function, public_function
from bayescbf.support.lazy import Tensor, pytensor

type Run = Callable[[np.ndarray], np.ndarray]
type Places = list[tuple[slice, tuple[int, ...]]]

_MOST_CALLS = 3  # From a tape back into NumPy, before Numba is worth its wait.


def end_to_end(shapes: Sequence[tuple[int, ...]], start: int = 0) -> Places:
    """Lay arrays of these shapes along one vector."""
    places = []
    for shape in shapes:
        places.append((slice(start, start + prod(shape)), shape))
        start += prod(shape)
    return places


class Density:
    """A graph of free inputs and of data, whose one output starts with a value and its gradient.

    It is played from a tape, once that has agreed with PyTensor's own evaluation of the graph.
    """

    def __init__(self, free: list[Tensor], data: list[Tensor], output: Tensor) -> None:
        self.free, self.data, self.output = free, data, output
        self._tape: Any = None
        self._tried = False

    @cached_property
    def _public(self) -> Function:
        return public_function([*self.free, *self.data], [self.output])

    @cached_property
    def _compiled(self) -> Function:
        return numba_function([*self.free, *self.data], [self.output])

    def _checked_tape(self, parts: list[np.ndarray], data: list[np.ndarray], threads: bool) -> Any:
        from bayescbf.backend.compilation.tape import Tape

        tape = Tape(self.free, self.data, self.output)
        moved = [x + 1e-3 * np.cos(np.arange(x.size)).reshape(x.shape) for x in parts]
        plain = pytensor.compile.Mode("py", None)
        expected = public_function([*self.free, *self.data], [self.output], plain)(*moved, *data)[0]
        with np.errstate(all="ignore"):
            taped = tape.bind(parts, data, threads).run(np.concatenate([x.ravel() for x in moved]))
        if np.isfinite(expected).all() and not np.allclose(taped, expected, 1e-6, 1e-6):
            raise ArithmeticError("the gradient differs from PyMC's own")
        return tape

    def bind(
        self, parts: list[np.ndarray], data: list[np.ndarray], threads: bool, may_compile: bool
    ) -> tuple[Run, Any]:
        """Put in the data, for free inputs like `parts`. Also give any form that C can run.

        With `threads`, the function keeps the GIL as briefly as it can.
        """
        if not self._tried:
            self._tape = private(lambda: self._checked_tape(parts, data, threads), lambda: None)
            self._tried = True
        if self._tape is None:
            function = self._public
        else:
            player = self._tape.bind(parts, data, threads)
            calls = len(player.calls) - 1
            if calls <= _MOST_CALLS or not (threads and may_compile):
                run = np.errstate(all="ignore")(player.run) if calls > 1 else player.run
                return run, private(player.callback, lambda: None) if threads else None
            function = self._compiled
        places = end_to_end([part.shape for part in parts])
        return lambda x: function(*[x[at].reshape(shape) for at, shape in places], *data)[0], None
