"""What the random variables of matrices share."""

from abc import abstractmethod
from functools import lru_cache
from typing import ClassVar

import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Apply, Type, Variable
from pytensor.tensor.random.utils import normalize_size_param

from bayescbf.support.lazy import Tensor


class MatrixRV(SymbolicRandomVariable):
    """Its parameters are ν₁, ν₂ and a matrix, which have the `ranks`."""

    ranks: ClassVar[list[int]]

    @classmethod
    @abstractmethod
    def draw(
        cls, nu1: Tensor, nu2: Tensor, matrix: Tensor, batch: tuple[Tensor, ...], rng: Variable
    ) -> tuple[Variable, Tensor]:
        """Give the next generator, and the draws."""

    def update(self, node: Apply) -> dict[Variable, Variable]:
        """Say how the generator advances."""
        return {node.inputs[0]: node.outputs[0]}

    @classmethod
    def rv_op(cls, *parameters: Tensor, size: Tensor = None, rng: Variable | None = None) -> Tensor:
        """Build the random variable."""
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        given = [pt.as_tensor(value) for value in parameters]
        types = tuple(value.type for value in given)
        if rv_size_is_none(size):
            kind: type = cls
            return _op_without_size(kind, types, pytensor.config.floatX)(rng, size, *given)
        return _op(cls, types, size, rng)(rng, size, *given)


def _op(kind: type[MatrixRV], types: tuple[Type, ...], size: Tensor, rng: Variable) -> MatrixRV:
    nu1, nu2, matrix = inputs = [of_input() for of_input in types]
    implied = implicit_size_from_params(*inputs, ndims_params=kind.ranks)
    batch = tuple(implied if rv_size_is_none(size) else size)
    outputs = kind.draw(nu1, nu2, matrix, batch, rng)
    return kind(inputs=[rng, size, *inputs], outputs=list(outputs))


@lru_cache(maxsize=32)
def _op_without_size(kind: type[MatrixRV], types: tuple[Type, ...], float_type: str) -> MatrixRV:
    """Build it once, since a model of a user's own asks for it again in each window."""
    return _op(kind, types, normalize_size_param(None), normalize_rng_param(None))
