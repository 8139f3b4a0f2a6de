"""Recording a PyTensor graph as a tape, for given shapes.

The graph is run once. Whatever its free inputs do not reach is then known. Operations that only
move numbers are applied to their places in the buffer, and leave no trace. The rest become
instructions, or calls back into NumPy where they are large or rare.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from pytensor import scalar
from pytensor.graph import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, blockwise, elemwise, math, subtensor
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from bayescbf.compilation import interpreter as tape
from bayescbf.compilation.ops import TopEigenpair

LARGEST = 1024  # Arrays with more numbers stay outside the buffer.
_ZERO, _ONE = np.array(0), np.array(1)  # The places of those numbers.
_CODES = {
    scalar.Add: tape.ADD, scalar.Mul: tape.MUL, scalar.Sub: tape.SUB, scalar.TrueDiv: tape.DIV,
    scalar.Switch: tape.SWITCH, scalar.LT: tape.LT, scalar.LE: tape.LE, scalar.EQ: tape.EQ,
    scalar.Maximum: tape.MAX, scalar.Minimum: tape.MIN, scalar.Pow: tape.POW, scalar.Exp: tape.EXP,
    scalar.Log: tape.LOG, scalar.Log1p: tape.LOG1P, scalar.Expm1: tape.EXPM1, scalar.Abs: tape.ABS,
    scalar.Sqrt: tape.SQRT, scalar.Sigmoid: tape.SIGMOID, scalar.Softplus: tape.SOFTPLUS,
    scalar.AND: tape.MUL, scalar.OR: tape.MAX,
}  # fmt: skip
_OF_FIRST = (
    elemwise.DimShuffle, Reshape, SpecifyShape, subtensor.Subtensor, basic.Split,
    subtensor.AdvancedSubtensor, basic.Alloc, basic.ExtractDiag,
)  # fmt: skip


class Call(NamedTuple):
    """Instructions, and then a call. Each argument and result is places, or a key to a value."""

    instructions: np.ndarray
    function: Callable[..., Any] | None
    arguments: list[tuple[Any, Any]]
    results: list[Any]


class Recorder:
    """Collects the instructions.

    Attributes
    ----------
    places
        Of the variables in the buffer.
    known
        The variables whose values hold for every run with these shapes.
    """

    def __init__(self, values: dict[Any, Any]) -> None:
        self.values, self.initial, self.size = values, [np.array([0.0, 1.0])], 2
        self.places: dict[Any, np.ndarray] = {}
        self.known: set[Any] = set()
        self.calls: list[Call] = []
        self.pool: list[np.ndarray] = [np.empty(0, np.int32)]
        self._rows: list[tuple[int, ...]] = []
        self._pooled = 0

    def reserve(self, value: Any) -> np.ndarray:
        """Make room for an array, which starts with this value."""
        self.initial.append(np.ravel(value).astype(float))
        self.size += np.size(value)
        return np.arange(self.size - np.size(value), self.size).reshape(np.shape(value))

    def place(self, variable: Any) -> np.ndarray:
        """Locate a variable. One that is known is put in the buffer when it is first needed."""
        if variable not in self.places:
            self.places[variable] = self.reserve(self.values[variable])
        return self.places[variable]

    def _write(
        self, code: int, like: tuple[int, ...], width: int, *operands: np.ndarray
    ) -> np.ndarray:
        starts, target = [], self.size
        for operand in operands:
            starts.append(self._pooled)
            self.pool.append(operand.ravel())
            self._pooled += operand.size
        found = self.reserve(np.zeros(like))
        self._rows.append((code, target, found.size, width, *(starts * 3)[:3]))
        return found

    def _each(self, code: int, *operands: np.ndarray) -> np.ndarray:
        operands = np.broadcast_arrays(*operands)
        return self._write(code, operands[0].shape, 1, *operands)

    def _dot(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        left, right = np.broadcast_arrays(left, right)
        return self._write(tape.DOT, left.shape[:-1], left.shape[-1], left, right)

    def _elementwise(self, node: Any) -> np.ndarray | None:
        kind, x = type(node.op.scalar_op), [self.place(own) for own in node.inputs]
        dtype = node.outputs[0].dtype
        if kind in (scalar.Second, scalar.Identity) or (
            kind is scalar.Cast and (dtype == "float64" or node.inputs[0].dtype == "bool")
        ):
            return np.broadcast_arrays(*x)[-1]
        if kind in (scalar.AND, scalar.OR, scalar.Invert) and dtype != "bool":
            return None
        if (code := _CODES.get(kind)) is not None:
            return (
                reduce(lambda a, b: self._each(code, a, b), x)
                if node.op.scalar_op.nin == -1
                else self._each(code, *x)
            )
        rewritten = {
            scalar.Neg: (tape.SUB, _ZERO, x[0]), scalar.Invert: (tape.SUB, _ONE, x[0]),
            scalar.Sqr: (tape.MUL, x[0], x[0]), scalar.Reciprocal: (tape.DIV, _ONE, x[0]),
            scalar.GT: (tape.LT, x[-1], x[0]), scalar.GE: (tape.LE, x[-1], x[0]),
        }  # fmt: skip
        return self._each(*rewritten[kind]) if kind in rewritten else None

    def _reduction(self, node: Any) -> np.ndarray:
        x = self.place(node.inputs[0])
        axes = range(x.ndim) if node.op.axis is None else node.op.axis
        width = int(np.prod([x.shape[axis] for axis in axes]))
        runs = np.moveaxis(x, axes, range(-len(axes), 0)).reshape(
            (*np.shape(self.values[node.outputs[0]]), width)
        )
        total = self._dot(runs, _ONE)
        return (
            total
            if isinstance(node.op, math.Sum)
            else self._each(tape.EQ, total, self.reserve(width))
        )

    def _update(self, node: Any) -> np.ndarray:
        x, y = self.place(node.inputs[0]).copy(), self.place(node.inputs[1])
        index = subtensor.unflatten_index_variables(
            [self.values[own] for own in node.inputs[2:]], node.op.idx_list
        )
        if node.op.set_instead_of_inc:
            x[index] = y
            return x
        terms = [[place] for place in x.flat]
        for at, place in np.broadcast(np.arange(x.size).reshape(x.shape)[index], y):
            terms[at].append(place)
        width = max(map(len, terms), default=1)
        return self._dot(
            np.array([own + [0] * (width - len(own)) for own in terms], int).reshape(
                (*x.shape, width)
            ),
            _ONE,
        )

    def _record(self, node: Any, function: Callable[..., Any]) -> Any:
        """Give the places of a node's outputs, or None if it has to be called."""
        op, inputs = node.op, node.inputs
        if isinstance(op, blockwise.Blockwise) and not op.batch_ndim(node):
            op = op.core_op
        if isinstance(op, elemwise.Elemwise):
            return self._elementwise(node)
        if isinstance(op, math.Sum) or (isinstance(op, math.All) and inputs[0].dtype == "bool"):
            return self._reduction(node)
        if isinstance(op, math.Dot):
            left, right = self.place(inputs[0]), self.place(inputs[1]).T
            if left.size * len(right) < 100:
                return self._dot(left[:, None], right)
            found = self._write(tape.MATMUL, (len(left), len(right)), left.shape[1], left, right)
            self._rows[-1] = (*self._rows[-1][:-1], len(left))
            return found
        if isinstance(op, TopEigenpair):
            matrix = self.place(inputs[0])
            both = self._write(tape.TOP, (1 + len(matrix),), len(matrix), matrix)
            return [both[0], both[1:]]
        if isinstance(op, basic.Join | basic.MakeVector):
            return function(*map(self.place, inputs)).astype(int)
        if isinstance(
            op, subtensor.IncSubtensor | subtensor.AdvancedIncSubtensor
        ) and self.known.issuperset(inputs[2:]):
            return self._update(node)
        if isinstance(op, (*_OF_FIRST, CheckAndRaise)) and self.known.issuperset(inputs[1:]):
            return function(self.place(inputs[0]), *(self.values[own] for own in inputs[1:]))
        return None

    def flush(
        self, function: Any = None, arguments: Sequence[Any] = (), results: Sequence[Any] = ()
    ) -> None:
        """End a run of instructions with a call."""
        self.calls.append(
            Call(
                np.array(self._rows, np.int64).reshape(-1, 7),
                function,
                list(arguments),
                list(results),
            )
        )
        self._rows = []

    def add(self, node: Any, function: Callable[..., Any], used: Callable[[Any], bool]) -> None:
        """Run a node, and record it."""
        for variable in node.inputs:
            if isinstance(variable, Constant):
                self.values[variable] = variable.data
                self.known.add(variable)
        given = [self.values[x] for x in node.inputs]
        if hasattr(node.op, "direct"):
            given = [np.require(value, requirements=["C", "W"]) for value in given]
        found, single = function(*given), len(node.outputs) == 1
        for x, value in zip(node.outputs, [found] if single else found, strict=True):
            self.values[x] = np.float64(value) if type(value) is float else value  # From a kernel.
        if self.known.issuperset(node.inputs) or isinstance(node.op, Shape | Shape_i):
            self.known.update(node.outputs)
            return
        made = [] if isinstance(node.op, basic.Join) else node.outputs
        small = all(np.size(self.values[x]) <= LARGEST for x in (*node.inputs, *made))
        at_hand = all(x in self.known or x in self.places for x in node.inputs)
        if small and at_hand and (found := self._record(node, function)) is not None:
            self.places.update(
                zip(node.outputs, map(np.asarray, [found] if single else found), strict=True)
            )
            return
        arguments = [
            (self.places[x].copy(), x.dtype)
            if x in self.places and x not in self.known
            else (x, None)
            for x in node.inputs
        ]
        results: list[Any] = []
        for x in node.outputs:
            if used(x) and np.size(self.values[x]) <= LARGEST:
                results.append(slice(self.size, self.size + self.place(x).size))
            else:
                results.append(x if used(x) else None)
        self.flush((lambda *x: [function(*x)]) if single else function, arguments, results)
