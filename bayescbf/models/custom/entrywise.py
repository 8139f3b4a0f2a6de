"""Recognising a recursion in which each entry of the mean is linear in its own past and in Y's.

Scalar and diagonal BEKKs are such, however they are written, and they need no scan.
"""

from collections.abc import Callable
from importlib import import_module
from typing import override

import pytensor.tensor as pt
from pytensor import scalar
from pytensor.graph import Apply, graph_replace
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape

from bayescbf.backend.compilation.ops import ValueAndGradients
from bayescbf.backend.kernels.entrywise import Result, log_likelihood_of
from bayescbf.models.custom.steps import Steps
from bayescbf.support.lazy import Tensor

type Terms = dict[Tensor | None, Tensor]  # Each variable's coefficient. None has the constant.


class _NotLinearError(Exception):
    """The graph does something other than add and scale entries."""


def _scaled(terms: Terms, factor: Tensor) -> Terms:
    return {variable: coefficient * factor for variable, coefficient in terms.items()}


def _added(parts: list[Terms]) -> Terms:
    variables = dict.fromkeys(variable for terms in parts for variable in terms)
    return {x: sum(terms[x] for terms in parts if x in terms) for x in variables}


def _terms(output: Tensor, variables: set[Tensor]) -> Terms:
    """Write the output as a constant plus multiples of the variables, entry by entry."""
    known: dict[Tensor, Terms] = {x: {x: pt.ones(())} for x in variables}
    for node in toposort([output]):
        if not (known.keys().isdisjoint(node.inputs) or isinstance(node.op, Shape | Shape_i)):
            known[node.outputs[0]] = _terms_of_node(node, known)
    return known.get(output, {None: output})


def _terms_of_node(node: Apply, known: dict[Tensor, Terms]) -> Terms:
    op = node.op
    inputs = node.inputs
    parts = [known.get(x, {None: x}) for x in inputs]
    varying = [i for i, x in enumerate(inputs) if x in known]
    if isinstance(op, SpecifyShape) and varying == [0]:
        return parts[0]
    if not isinstance(op, Elemwise) or node.outputs[0].dtype != "float64":
        raise _NotLinearError
    match op.scalar_op:
        case scalar.Add():
            return _added(parts)
        case scalar.Sub():
            return _added([parts[0], _scaled(parts[1], -1.0)])
        case scalar.Neg():
            return _scaled(parts[0], -1.0)
        case scalar.Mul() if len(varying) == 1:
            factors = [x for i, x in enumerate(inputs) if i not in varying]
            return _scaled(parts[varying[0]], pt.mul(1.0, *factors))
        case scalar.TrueDiv() if varying == [0]:
            return _scaled(parts[0], 1 / inputs[1].astype("float64"))
    raise _NotLinearError


def coefficients_of(steps: Steps) -> tuple[Tensor, ...] | None:
    """Give the stack of Σ₁, Ω, A and B in Σₜ₊₁ = Ω + A ∘ Yₜ + B ∘ Σₜ, and ν; or else None."""
    shape = steps.n, steps.n
    if steps.law is None or steps.nu_varies or [x.type.shape for x in steps.state] != [shape]:
        return None
    (state,) = steps.state
    variables = {state, *(x for x in steps.day if x is not None)}
    try:
        step = _terms(steps.next[0], variables)
        mean = _terms(steps.mean, variables)
    except _NotLinearError:
        return None
    if set(mean) != {state} or not set(step) <= {None, steps.day.Y, state}:
        return None
    scaled = [steps.start[0], step.get(None, 0.0), step.get(steps.day.Y, 0.0)]
    coefficients = [*(mean[state] * x for x in scaled), step.get(state, 0.0)]
    stack = pt.stack([pt.zeros(shape) + x for x in coefficients])
    # Only the shapes of the state and the day are still read.
    blanks = {x: pt.zeros(x.type.shape, x.dtype) for x in variables}
    return tuple(graph_replace([stack, steps.nu], blanks, strict=False))


class EntrywiseLikelihood(ValueAndGradients):
    """The log-likelihood of those coefficients and ν, under the density module named `law`."""

    __props__ = ("law",)
    count = 2

    def __init__(self, law: str) -> None:
        self.law = law

    @override
    def direct(self, among_threads: bool) -> Callable[..., Result]:
        return log_likelihood_of(import_module(self.law))
