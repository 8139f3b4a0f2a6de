"""A prior under which the assets are alike: their average has a given law, whatever their number.

Independent priors will not do under targeting. Ω is definite only if persistent assets resemble
each other, and among many that leaves almost no mass near a persistence of one.
"""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from bayescbf.support.lazy import Tensor

_DEGREES = 4.0  # Of the t law of the differences: the data can overrule `spread`.


class ExchangeableRV(SymbolicRandomVariable):
    """Rows of shares. A vector stands for the first of two shares."""

    name = "alike"
    _print_name = ("Exchangeable", "\\operatorname{Exchangeable}")

    def update(self, node: Any) -> dict[Any, Any]:
        """Say how the generator advances."""
        return {node.inputs[0]: node.outputs[0]}

    @classmethod
    def rv_op(
        cls, a: Tensor, spread: Tensor, like: Tensor, *, size: Any = None, rng: Any = None
    ) -> TensorVariable:
        """Build the random variable, with the shape of `like`."""
        rng, size, given = normalize_rng_param(rng), normalize_size_param(size), (a, spread, like)
        a, spread, like = inner = [value.type() for value in given]
        own, common = pt.random.dirichlet(a, rng=rng, return_next_rng=True)
        own, z = pt.random.normal(size=(like.shape[0], a.shape[0]), rng=own, return_next_rng=True)
        own, mixing = pt.random.chisquare(_DEGREES, rng=own, return_next_rng=True)
        differences = (z - z.mean(axis=0)) * spread * pt.sqrt(_DEGREES / mixing)
        shares = pt.special.softmax(pt.log(common) + differences, axis=1)
        core = "(n)" if like.ndim == 1 else "(n,k)"
        op = cls(
            inputs=[rng, size, *inner],
            outputs=[own, shares[:, 0] if like.ndim == 1 else shares],
            extended_signature=f"[rng],[size],(k),(),{core}->[rng],{core}",
        )
        return op(rng, size, *given)


class Exchangeable:
    """The rows' normalised geometric mean is Dirichlet(a); their logarithms differ by a t law."""

    @classmethod
    def dist(cls, a: Tensor, spread: Tensor, shape: tuple[Tensor, ...]) -> TensorVariable:
        """Make the distribution."""
        return ExchangeableRV.rv_op(pt.as_tensor(a), pt.as_tensor(spread), pt.zeros(shape))


@_logprob.register(ExchangeableRV)
def _logp(op: ExchangeableRV, values: Any, *inputs: Tensor, **_: Any) -> TensorVariable:
    """Give the log density, less a constant that depends on `a` and `spread`."""
    (value,), (a, spread) = values, inputs[2:4]
    logs = pt.log(value if value.ndim == 2 else pt.stack([value, 1 - value], axis=1))
    n, k = (size.astype("float64") for size in logs.shape)
    centre = logs.sum(axis=0) / n
    differences = logs - centre
    squares = (differences**2).sum() - (differences.sum(axis=1) ** 2).sum() / k
    apart = (_DEGREES + (n - 1) * (k - 1)) / 2 * pt.log1p(squares / (_DEGREES * spread**2))
    return ((a - n) * centre).sum() - a.sum() * pt.log(pt.exp(centre).sum()) - apart
