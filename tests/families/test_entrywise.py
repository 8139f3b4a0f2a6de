"""A recursion that is linear entry by entry runs without a scan, to the same likelihood."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph import ancestors

import bayescbf as cbf
from bayescbf.inference.objective import Objective
from bayescbf.io.inputs import take
from bayescbf.models.custom.entrywise import EntrywiseLikelihood


class Diagonal(cbf.Custom):
    """Its first state moves too, and its state is twice the mean."""

    def parameters(self, Y):
        a = pm.Uniform("a", 0.2, 0.5, shape=Y.shape[1])
        return {"A": pt.outer(a, a), "b": pm.Beta("b", 7, 3), "S": Y.mean(axis=0)}

    def start(self, p):
        return 3 * p["b"] * p["S"]

    def step(self, p, state, day):
        return p["S"] / 2 + 2 * p["A"] * day.Y + state - (1 - p["b"]) * state

    def law(self, p, state):
        return cbf.MatrixF.dist(20 * p["b"], 12.0, mean=-state / -2)


class Squared(Diagonal):
    def step(self, p, state, day):
        return super().step(p, state, day) + 1e-3 * state * state


class Mixing(Diagonal):
    def step(self, p, state, day):
        return super().step(p, state, day) + 1e-3 * pt.trace(day.Y) * p["S"]


class Lopsided(Diagonal):
    def parameters(self, Y):
        return super().parameters(Y) | {"A": pm.Uniform("full", 0.1, 0.2, shape=Y.shape[1:])}


@pytest.mark.parametrize(
    "model", [Diagonal(), Squared(), Mixing(), Lopsided()], ids=lambda x: x.name
)
def test_only_such_a_recursion_is_recognised(model, simulated):
    built = model.bind(take(simulated[:50], True)).specification(None).build(frozen=True).model
    ops = {type(x.owner.op) for x in ancestors([built.logp()]) if x.owner}
    assert (EntrywiseLikelihood in ops) == (type(model) is Diagonal)


@pytest.mark.parametrize("days", [1, 2, 41])
def test_its_value_and_gradient_are_the_scans(simulated, days):
    sample = take(simulated[:days], True)
    filled = np.arange(days) % 7 == 3
    bound = Diagonal().bind(sample.replace(filled=filled))
    ours = Objective(bound.specification(None), True, compiled=True)
    model = bound.specification(None, "graph").build().model
    x = ours.start + 0.2 * np.cos(range(len(ours.start)))
    point = dict(zip(model.initial_point(), [x[:-1], x[-1]], strict=True))
    value, gradient = ours(x)
    assert value == pytest.approx(model.compile_logp(mode="FAST_COMPILE")(point), rel=1e-10)
    np.testing.assert_allclose(gradient, model.compile_dlogp(mode="FAST_COMPILE")(point), rtol=1e-7)


def test_a_late_impossible_day_is_named(dated):
    class Fading(Diagonal):
        def step(self, p, state, day):
            return state - p["b"] * p["S"] / 15

    with pytest.raises(cbf.InputError, match=r"At the initial point.*not symmetric and positive"):
        Fading().fit(dated)
