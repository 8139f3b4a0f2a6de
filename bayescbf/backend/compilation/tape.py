"""A graph as a tape of instructions: recorded once for given shapes, and then played.

The graph is run once. Whatever its free inputs do not reach is then known. Operations that only
move numbers are applied to their places in the buffer, and leave no trace. The rest become
instructions, or calls back into NumPy where they are large or rare.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from pytensor import scalar
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, blockwise, elemwise, math, subtensor
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from bayescbf.backend.compilation import interpreter as tape
from bayescbf.backend.compilation.interpreter import TOP, play
from bayescbf.backend.compilation.linkers import Function, as_source, simplified, translate
from bayescbf.backend.compilation.ops import TopEigenpair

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
_KEPT = 32


class Call(NamedTuple):
    """Instructions, and then a call. Each argument and result is places, or a key to a value."""

    instructions: np.ndarray
    function: Function | None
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

    def __init__(self, values: dict[Variable, Any]) -> None:
        self.values = values
        self.initial = [np.array([0.0, 1.0])]
        self.size = 2
        self.places: dict[Variable, np.ndarray] = {}
        self.known: set[Variable] = set()
        self.calls: list[Call] = []
        self.pool: list[np.ndarray] = [np.empty(0, np.int32)]
        self._rows: list[tuple[int, ...]] = []
        self._pooled = 0

    def reserve(self, value: np.ndarray | float) -> np.ndarray:
        """Make room for an array, which starts with this value."""
        self.initial.append(np.ravel(value).astype(float))
        self.size += np.size(value)
        return np.arange(self.size - np.size(value), self.size).reshape(np.shape(value))

    def place(self, variable: Variable) -> np.ndarray:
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
        slot = self.reserve(np.zeros(like))
        self._rows.append((code, target, slot.size, width, *(starts * 3)[:3]))
        return slot

    def _each(self, code: int, *operands: np.ndarray) -> np.ndarray:
        operands = np.broadcast_arrays(*operands)
        return self._write(code, operands[0].shape, 1, *operands)

    def _dot(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        left, right = np.broadcast_arrays(left, right)
        return self._write(tape.DOT, left.shape[:-1], left.shape[-1], left, right)

    def _elementwise(self, node: Apply) -> np.ndarray | None:
        kind = type(node.op.scalar_op)
        x = [self.place(operand) for operand in node.inputs]
        dtype = node.outputs[0].dtype
        if kind in (scalar.Second, scalar.Identity) or (
            kind is scalar.Cast and (dtype == "float64" or node.inputs[0].dtype == "bool")
        ):
            return np.broadcast_arrays(*x)[-1]
        if kind in (scalar.AND, scalar.OR, scalar.Invert) and dtype != "bool":
            return None
        code = _CODES.get(kind)
        if code is not None:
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

    def _reduction(self, node: Apply) -> np.ndarray:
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

    def _update(self, node: Apply) -> np.ndarray:
        x = self.place(node.inputs[0]).copy()
        y = self.place(node.inputs[1])
        index = subtensor.unflatten_index_variables(
            [self.values[index_input] for index_input in node.inputs[2:]], node.op.idx_list
        )
        if node.op.set_instead_of_inc:
            x[index] = y
            return x
        terms = [[place] for place in x.flat]
        for at, place in np.broadcast(np.arange(x.size).reshape(x.shape)[index], y):
            terms[at].append(place)
        width = max(map(len, terms), default=1)
        return self._dot(
            np.array([term + [0] * (width - len(term)) for term in terms], int).reshape(
                (*x.shape, width)
            ),
            _ONE,
        )

    def _record(self, node: Apply, function: Function) -> Any:
        """Give the places of a node's outputs, or None if it has to be called."""
        op, inputs = node.op, node.inputs
        if isinstance(op, blockwise.Blockwise) and not op.batch_ndim(node):
            op = op.core_op
        if isinstance(op, elemwise.Elemwise):
            return self._elementwise(node)
        if isinstance(op, math.Sum) or (isinstance(op, math.All) and inputs[0].dtype == "bool"):
            return self._reduction(node)
        if isinstance(op, math.Dot):
            left = self.place(inputs[0])
            right = self.place(inputs[1]).T
            if left.size * len(right) < 100:
                return self._dot(left[:, None], right)
            product = self._write(tape.MATMUL, (len(left), len(right)), left.shape[1], left, right)
            self._rows[-1] = (*self._rows[-1][:-1], len(left))
            return product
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
            return function(
                self.place(inputs[0]), *(self.values[variable] for variable in inputs[1:])
            )
        return None

    def flush(
        self,
        function: Function | None = None,
        arguments: Sequence[Any] = (),
        results: Sequence[Any] = (),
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

    def add(self, node: Apply, function: Function, used: Callable[[Variable], bool]) -> None:
        """Run a node, and record it."""
        for variable in node.inputs:
            if isinstance(variable, Constant):
                self.values[variable] = variable.data
                self.known.add(variable)
        given = [self.values[x] for x in node.inputs]
        if hasattr(node.op, "direct"):
            given = [np.require(value, requirements=["C", "W"]) for value in given]
        outputs = function(*given)
        single = len(node.outputs) == 1
        for x, value in zip(node.outputs, [outputs] if single else outputs, strict=True):
            self.values[x] = np.float64(value) if type(value) is float else value  # From a kernel.
        if self.known.issuperset(node.inputs) or isinstance(node.op, Shape | Shape_i):
            self.known.update(node.outputs)
            return
        made = [] if isinstance(node.op, basic.Join) else node.outputs
        small = all(np.size(self.values[x]) <= LARGEST for x in (*node.inputs, *made))
        at_hand = all(x in self.known or x in self.places for x in node.inputs)
        outputs = self._record(node, function) if small and at_hand else None
        if outputs is not None:
            self.places.update(
                zip(node.outputs, map(np.asarray, [outputs] if single else outputs), strict=True)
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


class Tape:
    """A graph of free inputs and of data, with one output. It is recorded once for each shape."""

    def __init__(self, free: list[Variable], data: list[Variable], output: Variable) -> None:
        graph = simplified([*free, *data], [output])
        self.free = graph.inputs[: len(free)]
        moving = set(graph.inputs[: len(free)])
        self.nodes = []
        self.output = graph.outputs[0]
        self.clients = graph.clients
        for node in graph.toposort():
            if moving.intersection(node.inputs):
                self.nodes.append((node, translate(node.op, node)))
                moving.update(node.outputs)
        read = (x for node, _ in self.nodes for x in node.inputs)
        self.fixed = list(
            dict.fromkeys(x for x in read if x not in moving and not isinstance(x, Constant))
        )
        self.prelude = as_source(FunctionGraph(graph.inputs[len(free) :], self.fixed, clone=True))
        # What only an Op with a function of its own reads, such as the days, stays out of the
        # buffer.
        self.passed = {
            x
            for x in self.fixed
            if all(
                hasattr(node.op, "direct")
                for node, _ in graph.clients[x]
                if moving.intersection(node.inputs)
            )
        }
        self.recorded: dict[Hashable, Recorder] = {}

    def _record(
        self, parts: list[np.ndarray], fixed: dict[Variable, np.ndarray], among_threads: bool
    ) -> Recorder:
        recorder = Recorder(fixed | dict(zip(self.free, parts, strict=True)))
        for variable in self.free:
            recorder.place(variable)
        for variable in self.fixed:
            if _is_structure(variable) and variable not in self.passed:
                recorder.known.add(variable)
            elif variable not in self.passed and np.size(fixed[variable]) <= LARGEST:
                recorder.place(variable)
        with np.errstate(all="ignore"):
            for node, function in self.nodes:
                direct = node.op.direct(among_threads) if hasattr(node.op, "direct") else function
                recorder.add(node, direct, lambda x: bool(self.clients[x]))
        recorder.flush()
        recorder.initial = [np.concatenate(recorder.initial)]
        recorder.pool = [np.concatenate(recorder.pool).astype(np.uint32)]
        recorder.values = {x: recorder.values[x] for x in recorder.known}
        return recorder

    def bind(
        self, parts: list[np.ndarray], data: list[np.ndarray], among_threads: bool
    ) -> "Player":
        """Put in the data, for free inputs of these shapes."""
        fixed = dict(zip(self.fixed, self.prelude(*data), strict=True))
        key = (
            among_threads,
            *(part.shape for part in parts),
            *(
                (np.shape(value), np.asarray(value).tobytes() if _is_structure(x) else None)
                for x, value in fixed.items()
                if x not in self.passed
            ),
        )
        if key not in self.recorded:
            if len(self.recorded) >= _KEPT:
                del self.recorded[next(iter(self.recorded))]
            self.recorded[key] = self._record(
                [np.array(x, order="C") for x in parts], fixed, among_threads
            )
        recorder = self.recorded[key]
        output = self.output
        start = recorder.initial[0].copy()
        (pool,) = recorder.pool
        places = recorder.places
        for variable in self.fixed:
            if variable in places:
                start[places[variable]] = fixed[variable]
        size = sum(part.size for part in parts)
        outside = recorder.values | fixed
        has_matrices = any((call.instructions[:, 0] >= TOP).any() for call in recorder.calls)
        at = places.get(output, output)
        return Player(start, size, pool, recorder.calls, outside, at, has_matrices or None)


@dataclass(frozen=True, slots=True)
class Player:
    """A tape with its data: a function of the free inputs, end to end.

    Attributes
    ----------
    outside
        The values that are not in the buffer.
    output
        Its places, or its key among those values.
    """

    start: np.ndarray
    size: int
    pool: np.ndarray
    calls: list[Call]
    outside: dict[Variable, np.ndarray]
    output: Any
    has_matrices: bool | None

    def run(self, x: np.ndarray) -> np.ndarray:
        """Play the tape."""
        buffer = self.start.copy()
        values = self.outside
        buffer[2 : 2 + self.size] = x
        for instructions, function, arguments, results in self.calls:
            play(buffer, instructions, self.pool, self.has_matrices)
            if function is None:
                break
            given = [
                values[at] if dtype is None else buffer[at].astype(dtype, copy=False)
                for at, dtype in arguments
            ]
            for at, result in zip(results, function(*given), strict=True):
                if type(at) is slice:
                    buffer[at] = result.ravel() if type(result) is np.ndarray else result
                elif at is not None:
                    values = values | {at: result}
        return buffer[self.output] if type(self.output) is np.ndarray else values[self.output]

    def callback(self) -> Any:
        """Lay the tape out for C, if its only call is a compiled likelihood; else None."""
        from bayescbf.backend.compilation.callback import Callback

        before, function, arguments, results = self.calls[0]
        after = self.calls[-1].instructions
        in_buffer = [dtype is not None for _, dtype in arguments]
        count = len(results) - 2
        if not (
            len(self.calls) == 2
            and hasattr(function, "compile")
            and in_buffer == [i < count for i in range(len(arguments))]
            and type(self.output) is np.ndarray
            and all(at is None or type(at) is slice for at in results[1:-1])
            and type(results[0]) is slice
            and results[-1] is None
        ):
            return None
        targets = np.array([-1 if at is None else at.start for at in results[:-1]], np.int64)
        given = [at.astype(np.int64) if dtype else self.outside[at] for at, dtype in arguments]
        output = self.output.astype(np.int64)
        tapes = self.start, before, after, self.pool
        return Callback(function, *tapes, output, targets, given[:count], given[count:])


def _is_structure(variable: Variable) -> bool:
    """Tell a size or an index from a number."""
    return not getattr(variable.type, "dtype", "").startswith(("float", "bool"))
