"""Which models of the paper's family are special cases of which."""

from itertools import repeat

import numpy as np

from bayescbf.dynamics.linear import STRUCTURES, Dynamics
from bayescbf.families.conditional.paper_vector import Theta
from bayescbf.families.conditional.specification import Observations
from bayescbf.support.errors import InputError


def _terms(dynamics: Dynamics) -> set[tuple[object, ...]]:
    sides = {"A": dynamics.terms_A, "B": dynamics.terms_B}
    return {(side, *term[1:]) for side, terms in sides.items() for term in terms}


def restrictions(smaller: Observations, larger: Observations) -> tuple[int, int] | None:
    """Count the restrictions that give the smaller model, and those on a boundary; or give None."""
    small, large, n = smaller.model, larger.model, larger.days.n
    law, other = large.innovation, small.innovation
    added = _terms(large.dynamics) - _terms(small.dynamics)
    linear = [model.dynamics.under(other).linear for model in (small, large)]  # Under the null.
    if not (
        (law == other or other.title in law.nests)
        and _terms(small.dynamics) <= _terms(large.dynamics)
        and STRUCTURES.index(small.dynamics.structure) <= STRUCTURES.index(large.dynamics.structure)
        and (small.targeting, linear[0]) == (large.targeting, linear[1])
    ):
        return None
    for first, second in zip(smaller.presample, larger.presample, strict=True):
        if not all(map(np.allclose, first[::-1], second[::-1], repeat(1e-9), repeat(0))):
            raise InputError("The two fits start from other presamples. Use the same for both.")
    tails = (n if "nu2" in law.by_asset else 1) * law.nests.get(other.title, False)
    weights = len(added) * (1 if large.dynamics.structure == "scalar" else n)  # Each is a square.
    return Theta(larger).size - Theta(smaller).size, tails + weights
