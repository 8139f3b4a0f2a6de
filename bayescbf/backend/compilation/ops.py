"""The PyTensor Ops that carry the kernels into a graph."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from numba.extending import overload
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op, Variable, node_rewriter
from pytensor.link.numba.dispatch.basic import (
    get_numba_type,
    numba_njit,
    register_funcify_and_cache_key,
)
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize

from bayescbf.backend.compilation.fallback import private
from bayescbf.backend.kernels.jit import digest
from bayescbf.backend.kernels.likelihood import evaluate, fused

type Compiled = Callable[..., Any]
type Variables = Sequence[Variable]

_RELATIVE_STEP = 1e-5
_CACHE_KEY = digest(
    "../compilation/ops.py", "../compilation/linking.py"
)  # Cached graphs hold no other code of ours.


def _contiguous(array: np.ndarray) -> np.ndarray:
    """Give the one layout for which the kernels are compiled."""
    return array if array.flags.carray else np.array(array, order="C")


def _is_connected(cotangent: Variable) -> bool:
    return not isinstance(cotangent.type, DisconnectedType)


class ValueAndGradients(Op):
    """A log-likelihood whose forward pass finds its gradients too.

    The inputs are `count` parameters, and then data that end in each day's weight. The outputs are
    the value, its gradient in each parameter, and each day's term.
    """

    count: int

    def make_node(self, *inputs: Variable | np.ndarray) -> Apply:
        """Declare the outputs."""
        tensors = [pt.as_tensor(value) for value in inputs]
        parameters = [tensor.astype("float64") for tensor in tensors[: self.count]]
        outputs = [pt.dscalar(), *(parameter.type() for parameter in parameters), pt.dvector()]
        return Apply(self, [*parameters, *tensors[self.count :]], outputs)

    def direct(self, among_threads: bool) -> Callable[..., Any]:
        """Give the outputs as a plain function of contiguous arrays."""
        raise NotImplementedError

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[np.ndarray]]
    ) -> None:
        """Evaluate outside Numba."""
        results = self.direct(False)(*map(_contiguous, inputs))
        for storage, result in zip(outputs, results, strict=True):
            storage[0] = np.asarray(result)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that the data are not differentiable inputs."""
        return [[i < self.count] * len(node.outputs) for i in range(len(node.inputs))]

    def pullback(
        self, inputs: Variables, outputs: Variables, cotangents: Variables
    ) -> list[Variable]:
        """Scale the gradients that the forward pass has already found."""
        of_value = cotangents[0] if _is_connected(cotangents[0]) else 0.0
        if _is_connected(cotangents[-1]):  # Days that count unequally need a pass of their own.
            gradients = self(*inputs[:-1], inputs[-1] * (cotangents[-1] + of_value))[1:-1]
        else:
            gradients = [of_value * gradient for gradient in outputs[1:-1]]
        if any(map(_is_connected, cotangents[1:-1])):
            pairs = zip(cotangents[1:-1], inputs, strict=False)
            direction = [x if _is_connected(x) else pt.zeros_like(like) for x, like in pairs]
            products = HessianProduct(self)(*direction, *inputs, return_list=True)
            gradients = [x + y for x, y in zip(gradients, products, strict=True)]
        return gradients + [DisconnectedType()() for _ in inputs[self.count :]]


class HessianProduct(Op):
    """A log-likelihood's Hessian times a direction, by central differences of its exact gradient.

    The inputs are the direction in each parameter, and then those of the likelihood.
    """

    __props__ = ("likelihood",)

    def __init__(self, likelihood: ValueAndGradients) -> None:
        self.likelihood = likelihood

    def make_node(self, *inputs: Variable | np.ndarray) -> Apply:
        """Declare the outputs."""
        count = self.likelihood.count
        tensors = list(map(pt.as_tensor, inputs))
        return Apply(self, tensors, [x.type() for x in tensors[count : 2 * count]])

    def compute(self, inputs: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
        """Step so that no parameter moves by over a small share of its largest entry."""
        count = self.likelihood.count
        pairs = list(zip(inputs[count : 2 * count], inputs[:count], strict=True))
        data = list(map(_contiguous, inputs[2 * count :]))
        shares = [np.abs(v).max(initial=0) / (np.abs(x).max(initial=0) or 1) for x, v in pairs]
        step = _RELATIVE_STEP / (max(shares) or 1)
        function = self.likelihood.direct(False)
        ahead, behind = (
            function(*(_contiguous(np.asarray(x + h * v)) for x, v in pairs), *data)[1:-1]
            for h in (step, -step)
        )
        differences = zip(ahead, behind, strict=True)
        return tuple(_contiguous(np.asarray((a - b) / (2 * step))) for a, b in differences)

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[np.ndarray]]
    ) -> None:
        """Evaluate outside Numba."""
        for storage, array in zip(outputs, self.compute(inputs), strict=True):
            storage[0] = array


def calling_python(
    compute: Callable[..., tuple[np.ndarray, ...]], node: Apply
) -> tuple[Compiled, None]:
    """Call back into Python, as PyTensor would, but without its warning that this is slow."""
    kinds = numba.types.Tuple([get_numba_type(x.type, layout="C") for x in node.outputs])

    @numba_njit
    def call(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        with numba.objmode(arrays=kinds):
            arrays = compute(inputs)
        return arrays  # noqa: RET504  Numba needs the assignment.

    return call, None


@register_funcify_and_cache_key(HessianProduct)
def _compile_hessian_product(
    op: HessianProduct, node: Apply, **_: object
) -> tuple[Compiled, str | None]:
    call, _key = calling_python(op.compute, node)
    if not isinstance(op.likelihood, LogLikelihood):
        return call, None
    return call, f"hessian_{op.likelihood.law}_{op.likelihood.count}_{_CACHE_KEY}"


@register_funcify_and_cache_key(ValueAndGradients)
def _compile_any_likelihood(
    op: ValueAndGradients, node: Apply, **_: object
) -> tuple[Compiled, None]:
    def compute(inputs: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
        outputs = op.direct(False)(*map(_contiguous, inputs))
        return tuple(_contiguous(np.asarray(output)) for output in outputs)

    return calling_python(compute, node)


class LogLikelihood(ValueAndGradients):
    """A kernel's log-likelihood: of a recursion's parameters, or of `given_means` and ν."""

    __props__ = ("law", "given_means")

    def __init__(self, law: str, given_means: bool = False) -> None:
        self.law, self.given_means = law, given_means  # The law is the name of a density module.
        self.count = 2 if given_means else 4

    def __str__(self) -> str:
        return f"LogLikelihood{{{self.law}}}"

    def direct(self, among_threads: bool) -> Callable[..., Any]:
        """Give the outputs as a plain function of contiguous arrays."""
        law = import_module(self.law)
        if self.given_means:
            return fused(law, True)
        return fused(law) if among_threads else partial(evaluate, law)


@register_canonicalize
@node_rewriter([Sum])
def _sum_of_days(_: object, node: Apply) -> list[Variable] | None:
    """Take the total for a sum of the days, so that its gradient needs no second pass."""
    source = node.inputs[0].owner
    if source and isinstance(source.op, LogLikelihood) and node.inputs[0] is source.outputs[-1]:
        return [source.outputs[0]] if node.outputs[0].ndim == 0 else None
    return None


def _each_contiguous(arrays: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
    return tuple(map(np.ascontiguousarray, arrays))


@overload(_each_contiguous)
def _(arrays):  # type: ignore[no-untyped-def]  # Numba wants the same signature twice.
    if not len(arrays):
        return lambda arrays: ()
    return lambda arrays: (np.ascontiguousarray(arrays[0]), *_each_contiguous(arrays[1:]))


@register_funcify_and_cache_key(LogLikelihood)
def _compile_log_likelihood(op: LogLikelihood, node: Apply, **_: object) -> tuple[Compiled, str]:
    def linked() -> tuple[Compiled, str]:
        from bayescbf.backend.compilation.linking import by_name

        return by_name(function, f"{op.law}_{op.count}", tuple(arguments)), _CACHE_KEY

    function = op.direct(True)
    arguments = [get_numba_type(variable.type, layout="C") for variable in node.inputs]
    call, key = private(linked, lambda: (numba_njit(lambda x: function(*x)), digest("*.py")))

    @numba_njit(fastmath=False)
    def log_likelihood(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        outputs = call(_each_contiguous(inputs))
        return (np.asarray(outputs[0]), *outputs[1:])

    return log_likelihood, f"{op.law}_{op.count}_{key}"


def _top_eigenpair(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not np.isfinite(matrix.sum()):  # LAPACK would raise; a sampler needs NaN, to reject.
        return np.asarray(np.nan), np.zeros(len(matrix))
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(values[-1]), vectors[:, -1].copy()


class TopEigenpair(Op):
    """The largest eigenvalue of a symmetric matrix, and its eigenvector.

    Unlike that of PyTensor's `eigh`, the eigenvalue's gradient is finite at repeated eigenvalues,
    which every model with equal coefficients across assets has.
    """

    __props__ = ()

    def make_node(self, matrix: Variable) -> Apply:
        """Declare the outputs."""
        return Apply(self, [pt.as_tensor(matrix).astype("float64")], [pt.dscalar(), pt.dvector()])

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[np.ndarray]]
    ) -> None:
        """Evaluate outside Numba."""
        outputs[0][0], outputs[1][0] = _top_eigenpair(inputs[0])

    def pullback(
        self, inputs: Variables, outputs: Variables, cotangents: Variables
    ) -> list[Variable]:
        """Apply first-order perturbation theory."""
        (matrix,), (value, vector), (in_value, in_vector) = inputs, outputs, cotangents
        projector = vector[:, None] * vector
        gradient = in_value * projector if _is_connected(in_value) else pt.zeros_like(matrix)
        if _is_connected(in_vector):
            identity = pt.eye(matrix.shape[0])
            shifted = value * identity - matrix + projector
            turn = pt.linalg.solve(shifted, (identity - projector) @ in_vector, b_ndim=1)
            gradient += (turn[:, None] * vector + vector[:, None] * turn) / 2
        return [gradient]


@register_funcify_and_cache_key(TopEigenpair)
def _compile_top_eigenpair(op: TopEigenpair, **_: object) -> tuple[Compiled, str]:
    return numba_njit(_top_eigenpair, fastmath=False), f"top_eigenpair_{_CACHE_KEY}"
