"""A graph as a tape of instructions, which is recorded once and then played."""

from typing import Any

import numpy as np
from pytensor.graph import Constant, FunctionGraph

from bayescbf.inference.linkers import Function, as_source, simplified, translate
from bayescbf.inference.recorder import LARGEST, Recorder
from bayescbf.kernels.tape import play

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
    ) -> tuple[Function, int]:
        """Give a function of the free inputs end to end, and count its calls into Python."""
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
        outside, end = recorder.values | fixed, 2 + sum(part.size for part in parts)

        def run(x: np.ndarray) -> np.ndarray:
            buffer, values = start.copy(), outside
            buffer[2:end] = x
            for instructions, function, arguments, results in recorder.calls:
                play(buffer, instructions, pool)
                if function is None:
                    break
                given = [
                    values[at]
                    if dtype is None
                    else buffer[at]
                    if dtype == "float64"
                    else buffer[at].astype(dtype)
                    for at, dtype in arguments
                ]
                for at, result in zip(results, function(*given), strict=True):
                    if type(at) is slice:
                        buffer[at] = result.ravel() if type(result) is np.ndarray else result
                    elif at is not None:
                        values = values | {at: result}
            return buffer[places[output]] if output in places else values[output]

        calls = len(recorder.calls) - 1
        return run if calls < 2 else np.errstate(all="ignore")(run), calls


def _is_structure(variable: Any) -> bool:
    """Tell a size or an index from a number."""
    return not getattr(variable.type, "dtype", "").startswith(("float", "bool"))
