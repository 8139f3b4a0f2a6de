"""An interpreter for the small operations of a graph, compiled once for all graphs.

Every number lives in one buffer. An instruction is a row (code, target, count, width, first,
second, third): it writes `count` numbers from `target` on, and its operands are runs of `places`,
which say where each number that it reads lies. So indexing, reshaping and broadcasting cost
nothing.
"""

import math

import numpy as np

from bayescbf.backend.kernels.jit import brief, helper

DOT, ADD, MUL, SUB, DIV, SWITCH, LT, LE, EQ, MAX, MIN = range(11)
POW, EXP, LOG, LOG1P, EXPM1, SQRT, ABS, SIGMOID, SOFTPLUS, TOP, MATMUL = range(11, 22)


@helper
def _apply(code: int, x: float, y: float) -> float:
    if code <= DIV:
        return x + y if code == ADD else x * y if code == MUL else x - y if code == SUB else x / y
    if code <= EQ:
        return 1.0 if (x < y if code == LT else x <= y if code == LE else x == y) else 0.0
    if code <= MIN:
        return x if math.isnan(x) or (x > y if code == MAX else x < y) else y
    if code <= LOG:
        return math.pow(x, y) if code == POW else math.exp(x) if code == EXP else math.log(x)
    if code <= SQRT:
        return math.log1p(x) if code == LOG1P else math.expm1(x) if code == EXPM1 else math.sqrt(x)
    if code == SOFTPLUS:
        return max(x, 0.0) + math.log1p(math.exp(-abs(x)))
    return abs(x) if code == ABS else 1.0 / (1.0 + math.exp(-x))


@helper
def _top_eigenpair(matrix: np.ndarray, out: np.ndarray) -> None:
    n = len(matrix)
    total = 0.0
    for i in range(n):
        for j in range(n):
            total += matrix[i, j]
    out[0] = math.nan
    if math.isfinite(total):  # LAPACK would raise; a sampler needs NaN, to reject.
        values, vectors = np.linalg.eigh(matrix)
        out[0] = values[n - 1]
        for i in range(n):
            out[1 + i] = vectors[i, n - 1]


@helper
def _gathered(
    buffer: np.ndarray, places: np.ndarray, first: int, rows: int, width: int
) -> np.ndarray:
    matrix = np.empty(rows * width)
    operands = places[first:]
    for e in range(len(matrix)):
        matrix[e] = buffer[operands[e]]
    return matrix.reshape((rows, width))


@helper
def _multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Write left @ right′, row by row."""
    for i in range(len(left)):
        for j in range(len(right)):
            total = 0.0
            for k in range(left.shape[1]):
                total += left[i, k] * right[j, k]
            out[i * len(right) + j] = total


@brief
def play(
    buffer: np.ndarray, instructions: np.ndarray, places: np.ndarray, has_matrices: bool | None
) -> None:
    """Carry out the instructions.

    If `has_matrices` is None, Numba leaves out TOP and MATMUL, which take most of its time.
    """
    for row in range(len(instructions)):
        # Field by field, since a view of the row would cost as much as a small instruction.
        code = instructions[row, 0]
        target = instructions[row, 1]
        count = instructions[row, 2]
        width = instructions[row, 3]
        first = instructions[row, 4]
        second = instructions[row, 5]
        third = instructions[row, 6]
        if code == DOT:
            for i in range(count):
                total = 0.0
                for k in range(i * width, (i + 1) * width):
                    total += buffer[places[first + k]] * buffer[places[second + k]]
                buffer[target + i] = total
        elif code == SWITCH:
            for i in range(count):
                buffer[target + i] = buffer[
                    places[(second if buffer[places[first + i]] else third) + i]
                ]
        elif code < TOP:
            for i in range(count):
                buffer[target + i] = _apply(
                    code, buffer[places[first + i]], buffer[places[second + i]]
                )
        elif has_matrices is not None:
            if code == TOP:
                _top_eigenpair(_gathered(buffer, places, first, width, width), buffer[target:])
            else:  # The last field counts the rows.
                left = _gathered(buffer, places, first, third, width)
                right = _gathered(buffer, places, second, count // third, width)
                _multiply(left, right, buffer[target:])
