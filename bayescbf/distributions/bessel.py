"""The logarithm of the Bessel function K at whole and half orders, without overflow."""

from collections.abc import Sequence
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key


def log_bessel_k(order: float, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find ln K and its slope for a vector z above 0.001, in NumPy or in Numba.

    It climbs from order 0 or 1/2 on the ratios K(v + 1) / K(v), which is the stable direction.
    """
    if order % 1:
        value, ratio = np.sqrt(np.pi / 2 / z), 1 + 1 / z
    else:  # The integrals of exp(z) K(0) and exp(z) K(1), by the trapezoid rule in arsinh(20 s).
        value, ratio = np.zeros_like(z), np.zeros_like(z)
        for node in range(38):
            square = (np.sinh(0.15 * node) / 20) ** 2
            weight = np.exp(-square) * np.cosh(0.15 * node) * (0.015 if node else 0.0075)
            term = weight / np.sqrt(square + 2 * z)
            value += term
            ratio += square * term
        ratio = 1 + ratio / (z * value)
    logarithm, inverse = -z, 2 / z
    for step in range(1, int(order) + 1):
        value *= ratio
        ratio = 1 / ratio + (order % 1 + step) * inverse
        if step % 32 == 0:
            logarithm += np.log(value)
            value[:] = 1.0
    return logarithm + np.log(value), order / z - ratio


class LogBesselK(Op):
    """`log_bessel_k` in a graph. The order is not differentiable."""

    __props__ = ()

    def make_node(self, order: Any, z: Any) -> Apply:
        """Declare the outputs."""
        inputs = [pt.as_tensor(value).astype("float64") for value in (order, z)]
        return Apply(self, inputs, [pt.dvector(), pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        """Evaluate outside Numba."""
        outputs[0][0], outputs[1][0] = log_bessel_k(float(inputs[0]), inputs[1])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that only z is differentiable."""
        return [[False, False], [True, True]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Scale the slope that the forward pass has already found."""
        slope = grad_not_implemented(self, 1, inputs[1], 'Second derivatives need backend="graph".')
        if isinstance(cotangents[1].type, DisconnectedType):
            slope = cotangents[0] * outputs[1]
        return [DisconnectedType()(), slope]


@register_funcify_and_cache_key(LogBesselK)
def _compile(op: LogBesselK, **_: Any) -> tuple[Any, str]:
    inner = numba_njit(log_bessel_k, fastmath=False, error_model="numpy")

    @numba_njit(fastmath=False)
    def bessel(order: np.ndarray, z: np.ndarray) -> Any:
        return inner(order.item(), z)

    return bessel, f"bessel_{sha256(Path(__file__).read_bytes()).hexdigest()[:12]}"
