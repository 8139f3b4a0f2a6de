"""A graph as a tape of instructions, which is recorded once and then played."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.graph import Constant, FunctionGraph

from bayescbf.compilation.interpreter import play
from bayescbf.compilation.linkers import as_source, simplified, translate
from bayescbf.compilation.recorder import LARGEST, Call, Recorder

_KEPT = 32


class Tape:
    """A graph of free inputs and of data, with one output. It is recorded once for each shape."""

    def __init__(self, free: list[Any], data: list[Any], output: Any) -> None:
        graph = simplified([*free, *data], [output])
        self.free, moving = graph.inputs[: len(free)], set(graph.inputs[: len(free)])
        self.nodes, self.output, self.clients = [], graph.outputs[0], graph.clients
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
        self.recorded: dict[Any, Recorder] = {}

    def _record(
        self, parts: list[np.ndarray], fixed: dict[Any, Any], among_threads: bool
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
                own = node.op.direct(among_threads) if hasattr(node.op, "direct") else function
                recorder.add(node, own, lambda x: bool(self.clients[x]))
        recorder.flush()
        recorder.initial, recorder.pool = (
            [np.concatenate(recorder.initial)],
            [np.concatenate(recorder.pool).astype(np.uint32)],
        )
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
        recorder, output = self.recorded[key], self.output
        start, (pool,), places = recorder.initial[0].copy(), recorder.pool, recorder.places
        for variable in self.fixed:
            if variable in places:
                start[places[variable]] = fixed[variable]
        size, outside = sum(part.size for part in parts), recorder.values | fixed
        return Player(start, size, pool, recorder.calls, outside, places.get(output, output))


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
    outside: dict[Any, Any]
    output: Any

    def run(self, x: np.ndarray) -> np.ndarray:
        """Play the tape."""
        buffer, values = self.start.copy(), self.outside
        buffer[2 : 2 + self.size] = x
        for instructions, function, arguments, results in self.calls:
            play(buffer, instructions, self.pool)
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
        from bayescbf.compilation.callback import Callback

        (before, function, arguments, results), after = self.calls[0], self.calls[-1].instructions
        in_buffer, count = [dtype is not None for _, dtype in arguments], len(results) - 2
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


def _is_structure(variable: Any) -> bool:
    """Tell a size or an index from a number."""
    return not getattr(variable.type, "dtype", "").startswith(("float", "bool"))
