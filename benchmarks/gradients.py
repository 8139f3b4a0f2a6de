"""One value and gradient."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from pymc.model.transform.optimization import freeze_dims_and_data

import bayescbf as cbf
from bayescbf.backend.kernels import matrix_f
from bayescbf.backend.kernels.blocks import TILE, invert
from bayescbf.backend.kernels.jit import kernel
from bayescbf.backend.kernels.lanes import LANES
from bayescbf.backend.kernels.packing import aligned
from bayescbf.backend.kernels.recursion import backward, forward
from bayescbf.inference.objective import Objective
from bayescbf.io.inputs import take
from bayescbf.support.threads import alone
from benchmarks.measuring import MODEL, Row, compared, race, simulated

CASES = [
    (MODEL, 3, 1474),
    (MODEL, 10, 2000),
    (MODEL, 30, 1500),
    (cbf.CBF(cbf.BEKK(structure="full")), 5, 2000),
    (cbf.CBF(cbf.HAR()), 10, 2000),
    (cbf.CAW(cbf.BEKK()), 10, 2000),
    *((cbf.CBF(cbf.BEKK(), law=law), 10, 2000) for law in ("t-wishart", "t-riesz", "f-riesz")),
    (cbf.CBF(cbf.ScoreDriven()), 10, 2000),
]


def _graph_gradient(model: cbf.CBF, Y: np.ndarray) -> Callable[[np.ndarray], list[np.ndarray]]:
    """Compile the graph back end at its best: fixed shapes, and all work on data folded away."""
    built = model.build(Y, backend="graph")
    frozen = freeze_dims_and_data(built)
    frozen.check_bounds = False
    variables = [frozen.rvs_to_values[frozen[variable.name]] for variable in built.free_RVs]
    function = frozen.logp_dlogp_function(variables, ravel_inputs=True, mode="NUMBA")
    bare = function._pytensor_function  # noqa: SLF001  PyMC's wrapper would slow the baseline.
    bare.trust_input = True
    return bare


def against_the_graph() -> Iterator[Row]:
    """Time both back ends through the PyMC model, default priors and transforms included."""
    for model, n, days in CASES:
        Y = simulated(n, days)
        fast = Objective(
            model.bind(take(Y, True)).specification(None), jacobian=True, compiled=True
        )
        graph, x = _graph_gradient(model, Y), fast.start + 0.01 * np.sin(range(len(fast.start)))
        with alone():
            np.testing.assert_allclose(fast(x)[1], graph(x)[1], rtol=1e-6, atol=1e-6)
            timings = race(partial(fast, x), partial(graph, x), rounds=9, batch=0.15)
        yield compared(f"Gradient against the graph, {model.name}, ({n}, {days})", 1, *timings)


def share_of_dgemm() -> Iterator[Row]:
    """Set the kernel's rate against BLAS's, counting only the 2n³ flops of a day's two inverses."""
    left, right = np.random.default_rng(0).normal(size=(2, 1200, 1200))
    for n, days in ((3, 1474), (10, 2000), (30, 1500), (100, 200)):
        data = MODEL.bind(take(simulated(n, days), True))
        run = partial(
            MODEL.dynamics.log_likelihood, MODEL.innovation, data.first_guess(), data.series
        )
        run()
        with alone():
            ours, dgemm = race(run, partial(np.dot, left, right), batch=0.1)
        rate, limit = 2 * n**3 * days / ours.median / 1e9, 2 * 1200**3 / dgemm.median / 1e9
        measured = f"{ours}, {rate:.1f} GFLOP/s"
        yield Row(
            f"Kernel against dgemm, ({n}, {days})",
            1,
            measured,
            f"{limit:.0f} GFLOP/s",
            f"{rate / limit:.0%}",
        )


@kernel
def _inverses(block: np.ndarray, n: int, count: int) -> None:
    """Invert eight matrices again and again, without leaving the first-level cache."""
    panel, nothing = np.empty(2 * n * LANES), np.empty((0, 0, 0))
    for _ in range(count):
        invert(block, n, panel, nothing, 0)


def parts_of_the_kernel() -> Iterator[Row]:
    """Time what the kernel does, step by step, and give each step's share of the whole."""
    for n, days in ((10, 2000), (30, 1500)):
        data = MODEL.bind(take(simulated(n, days), True))
        series, guess = data.series, data.first_guess()
        (Omega, A, B, nu), first = guess.arrays, series.initial.shape[1]
        work = (run := partial(forward, Omega, A, B, *series[:4], days))()
        block = aligned(work.shape[1] * TILE)
        block[:] = np.repeat(work[0, :, first].ravel(), LANES)
        rest = series.offsets[-1], series.logdet, nu, series.order
        steps = {
            "all": partial(MODEL.dynamics.log_likelihood, MODEL.innovation, guess, series),
            "the recursion": run,
            "the density": partial(matrix_f.density, work, first, series.drivers, *rest),
            "its two inverses, in the cache": partial(_inverses, block, n, 2 * days // LANES),
            "the adjoint": partial(backward, work.copy(), A, 0 * B, *series[:3], first, days),
        }
        with alone():
            whole, *parts = race(*steps.values(), batch=0.1)
        for name, own in zip(list(steps)[1:], parts, strict=True):
            share = f"{own.median / whole.median:.0%}"
            yield Row(f"Within the kernel, ({n}, {days}): {name}", 1, own, whole, share)
