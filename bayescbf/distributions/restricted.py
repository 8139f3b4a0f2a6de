"""Priors on coefficients: one under which assets are alike, and one restricted to a region.

Independent priors will not do under targeting. Ω is definite only if persistent assets resemble
each other, and among many that leaves almost no mass near a persistence of one.

The prior's density is evaluated at the parameter itself and the map's Jacobian is exact, so the
posterior is prior x likelihood on the region whatever the map. The region may depend on other
variables, which is why this is a random variable with inputs and not a bare transform.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import override

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Apply, Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from bayescbf.distributions.cone import diagonal
from bayescbf.support.lazy import Tensor

_DEGREES = 4.0  # Of the t distribution of the differences: the data can overrule `spread`.


class ExchangeableRV(SymbolicRandomVariable):
    """Rows of shares. A vector stands for the first of two shares."""

    name = "alike"
    _print_name = ("Exchangeable", "\\operatorname{Exchangeable}")

    def update(self, node: Apply) -> dict[Variable, Variable]:
        """Say how the generator advances."""
        return {node.inputs[0]: node.outputs[0]}

    @classmethod
    def rv_op(
        cls,
        a: Tensor,
        spread: Tensor,
        like: Tensor,
        *,
        size: Tensor = None,
        rng: Variable | None = None,
    ) -> TensorVariable:
        """Build the random variable, with the shape of `like`."""
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        given = (a, spread, like)
        a, spread, like = inner = [value.type() for value in given]
        next_rng, common = pt.random.dirichlet(a, rng=rng, return_next_rng=True)
        next_rng, z = pt.random.normal(
            size=(like.shape[0], a.shape[0]), rng=next_rng, return_next_rng=True
        )
        next_rng, mixing = pt.random.chisquare(_DEGREES, rng=next_rng, return_next_rng=True)
        differences = (z - z.mean(axis=0)) * spread * pt.sqrt(_DEGREES / mixing)
        shares = pt.special.softmax(pt.log(common) + differences, axis=1)
        core = "(n)" if like.ndim == 1 else "(n,k)"
        op = cls(
            inputs=[rng, size, *inner],
            outputs=[next_rng, shares[:, 0] if like.ndim == 1 else shares],
            extended_signature=f"[rng],[size],(k),(),{core}->[rng],{core}",
        )
        return op(rng, size, *given)


class Exchangeable:
    """The rows' normalised geometric mean is Dirichlet(a); their logs differ by a Student's t."""

    @classmethod
    def dist(cls, a: Tensor, spread: Tensor, shape: tuple[Tensor, ...]) -> TensorVariable:
        """Make the distribution."""
        return ExchangeableRV.rv_op(pt.as_tensor(a), pt.as_tensor(spread), pt.zeros(shape))


@_logprob.register(ExchangeableRV)
def _exchangeable_logp(
    op: ExchangeableRV, values: Sequence[Tensor], *inputs: Tensor, **_: object
) -> TensorVariable:
    """Give the log density, less a constant that depends on `a` and `spread`."""
    (value,) = values
    a, spread = inputs[2:4]
    logs = pt.log(value if value.ndim == 2 else pt.stack([value, 1 - value], axis=1))
    n, k = (size.astype("float64") for size in logs.shape)
    centre = logs.sum(axis=0) / n
    differences = logs - centre
    squares = (differences**2).sum() - (differences.sum(axis=1) ** 2).sum() / k
    apart = (_DEGREES + (n - 1) * (k - 1)) / 2 * pt.log1p(squares / (_DEGREES * spread**2))
    return ((a - n) * centre).sum() - a.sum() * pt.log(pt.exp(centre).sum()) - apart


class Region(Transform):
    """A set of parameter values, as a one-to-one image of unconstrained parameters."""

    name = "free"

    @abstractmethod
    def enter(self, free: Tensor, *context: Tensor) -> tuple[Tensor, Tensor]:
        """Map unconstrained parameters into the region; also give the log Jacobian determinant."""

    @abstractmethod
    def leave(self, value: Tensor, *context: Tensor) -> Tensor:
        """Invert `enter`."""

    def admit(self, draw: Tensor, *context: Tensor) -> Tensor:
        """Move a draw from the unrestricted prior into the region, if it lies outside."""
        return draw

    def narrowed(
        self, least: Tensor, most: Tensor, start: Tensor, *context: Tensor
    ) -> tuple["Region", Tensor, tuple[Tensor, ...]]:
        """Give the region, start and context that keep within a prior's bounds, or one of them."""
        raise ValueError("this variable's region cannot be cut down to bounds")

    # PyMC passes the variable's inputs: the prior, the start, and then the context.
    @override
    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.enter(value, *inputs[2:])[0]

    @override
    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.leave(value, *inputs[2:])

    @override
    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.enter(value, *inputs[2:])[1]


class Everywhere(Region):
    """No restriction."""

    @override
    def enter(self, free: Tensor, *context: Tensor) -> tuple[Tensor, Tensor]:
        return free, pt.zeros(())

    @override
    def leave(self, value: Tensor, *context: Tensor) -> Tensor:
        return value

    @override
    def narrowed(
        self, least: Tensor, most: Tensor, start: Tensor, *context: Tensor
    ) -> tuple[Region, Tensor, tuple[Tensor, ...]]:
        return Between().narrowed(least, most, start, np.float64(-1e3), np.float64(1e3))


class Between(Region):
    """The interval between the two context values."""

    @override
    def enter(self, free: Tensor, *context: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = context
        log_jacobian = pt.log(upper - lower) + free - 2 * pt.softplus(free)
        return lower + (upper - lower) * pt.sigmoid(free), log_jacobian.sum()

    @override
    def leave(self, value: Tensor, *context: Tensor) -> Tensor:
        lower, upper = context
        return pt.log((value - lower) / (upper - value))

    @override
    def admit(self, draw: Tensor, *context: Tensor) -> Tensor:
        lower, upper = context
        return pt.minimum(lower + pt.abs(draw - lower), upper)

    @override
    def narrowed(
        self, least: Tensor, most: Tensor, start: Tensor, *context: Tensor
    ) -> tuple[Region, Tensor, tuple[Tensor, ...]]:
        lower = context[0] if least is None else pt.maximum(context[0], least)
        upper = context[1] if most is None else pt.minimum(context[1], most)
        margin = pt.minimum((upper - lower) / 4, 10)
        inside = pt.switch(
            start <= lower, lower + margin, pt.switch(start >= upper, upper - margin, start)
        )
        return self, inside, (lower, upper)


class Simplex(Region):
    """Rows of positive numbers that sum to one, as log ratios to the first of each row."""

    @override
    def enter(self, free: Tensor, *context: Tensor) -> tuple[Tensor, Tensor]:
        ratios = pt.exp(free)
        total = 1 + ratios.sum(axis=1, keepdims=True)
        shares = pt.concatenate([1 / total, ratios / total], axis=1)
        return shares, pt.log(shares).sum()

    @override
    def leave(self, value: Tensor, *context: Tensor) -> Tensor:
        return pt.log(value[:, 1:] / value[:, 0, None])


class Definite(Region):
    """Positive definite matrices L Z Z′ L′, with Z triangular and L the context.

    L carries the data's units, so the unconstrained parameters have none. Each row of Z is a
    positive factor times a row with a unit diagonal.
    """

    @override
    def enter(self, free: Tensor, *context: Tensor) -> tuple[Tensor, Tensor]:
        root, rows, columns = context
        n = root.shape[0]
        unit = pt.eye(n)[rows, columns].set(free[n:])
        factor = root @ (pt.exp(free[:n])[:, None] * unit)
        log_jacobian = (n + 1) * (pt.log(diagonal(root)) + free[:n]) + np.log(2)
        return factor @ factor.T, log_jacobian.sum()

    @override
    def leave(self, value: Tensor, *context: Tensor) -> Tensor:
        root, rows, columns = context
        Z = pt.linalg.solve_triangular(root, pt.linalg.cholesky(value), lower=True)
        return pt.concatenate([pt.log(diagonal(Z)), (Z / diagonal(Z)[:, None])[rows, columns]])


class RestrictedRV(SymbolicRandomVariable):
    """The variable that `restricted` adds to a model."""

    name = "restricted"
    _print_name = ("Restricted", "\\operatorname{Restricted}")


@_logprob.register(RestrictedRV)
def _logp(
    op: RestrictedRV, values: Sequence[Tensor], prior: Tensor, *_: object, **__: object
) -> TensorVariable:
    return _logprob(prior.owner.op, values, *prior.owner.inputs).sum()


@_support_point.register(RestrictedRV)
def _start(
    op: RestrictedRV, rv: Tensor, prior: Tensor, start: Tensor, *_: object
) -> TensorVariable:
    return start


def restricted(
    name: str,
    prior: Tensor,
    start: Tensor,
    region: Region,
    *context: Tensor,
    dims: tuple[str, ...] | None = None,
) -> TensorVariable:
    """Add a variable to the current model, with its prior's density on the region alone."""
    inputs = [prior, start, *map(pt.as_tensor, context)]
    inner = [variable.type() for variable in inputs]
    draw = region.admit(inner[0], *inner[2:]).copy()
    variable = RestrictedRV(inputs=inner, outputs=[draw], ndim_supp=start.ndim)(*inputs)
    return pm.modelcontext(None).register_rv(variable, name, dims=dims, default_transform=region)
