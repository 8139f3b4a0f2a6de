"""`log_bessel_k` as a PyTensor Op."""

from collections.abc import Callable, Sequence
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op, Variable
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayescbf.distributions.bessel import log_bessel_k
from bayescbf.support.lazy import Tensor


class LogBesselK(Op):
    """`log_bessel_k` in a graph. The order is not differentiable."""

    __props__ = ()

    def make_node(self, order: Tensor, z: Tensor) -> Apply:
        """Declare the outputs."""
        inputs = [pt.as_tensor(value).astype("float64") for value in (order, z)]
        return Apply(self, inputs, [pt.dvector(), pt.dvector()])

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[np.ndarray | None]]
    ) -> None:
        """Evaluate outside Numba."""
        outputs[0][0], outputs[1][0] = log_bessel_k(float(inputs[0]), inputs[1])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that only z is differentiable."""
        return [[False, False], [True, True]]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        """Use the forward pass's slope g. By Bessel's equation, g′ = 1 + ν²/z² - g/z - g²."""
        order, z = inputs
        slope = outputs[1]
        derivatives = slope, 1 + (order / z) ** 2 - slope / z - slope**2
        gradient = sum(
            cotangent * derivative
            for cotangent, derivative in zip(cotangents, derivatives, strict=True)
            if not isinstance(cotangent.type, DisconnectedType)
        )
        return [DisconnectedType()(), gradient]


@register_funcify_and_cache_key(LogBesselK)
def _compile(op: LogBesselK, **_: object) -> tuple[Callable[..., object], str]:
    inner = numba_njit(log_bessel_k, fastmath=False, error_model="numpy")

    @numba_njit(fastmath=False)
    def bessel(order: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return inner(order.item(), z)

    source = b"".join(
        path.read_bytes() for path in sorted(Path(__file__).parent.glob("bessel*.py"))
    )
    return bessel, f"bessel_{sha256(source).hexdigest()[:12]}"
