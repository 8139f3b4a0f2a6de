"""The fast Op against plain PyTensor, SciPy and finite differences."""

import os
import subprocess
import sys

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bayescbf as cbf
from bayescbf.backend.compilation.ops import TopEigenpair
from bayescbf.backend.kernels import likelihood
from bayescbf.inference.objective import Objective
from bayescbf.io.inputs import take
from bayescbf.models.cbf.parameter_arrays import Parameters
from bayescbf.models.cbf.user_params import to_dataset
from bayescbf.support.threads import alone
from tests import reference

STRUCTURES = ("scalar", "diagonal", "full")
MODELS = [
    family(cbf.BEKK(structure=structure), targeting)
    for family in (cbf.CBF, cbf.CAW)
    for structure in STRUCTURES
    for targeting in (True, False)
]
MODELS += [cbf.CBF(cbf.BEKK(2, 3, 2, structure), structure != "full") for structure in STRUCTURES]
MODELS += [cbf.CBF(cbf.HAR()), cbf.CAW(cbf.HAR((2, 4), "full")), cbf.CAW(cbf.BEKK(1, 0))]
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)


@pytest.fixture(autouse=True)
def _uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def objective(model, Y, priors="flat", backend="numba", jacobian=False):
    return Objective(model.bind(take(Y, True)).specification(priors, backend), jacobian)


def point(density, seed, push=0.0):
    """A random point; `push` moves it towards a persistence of one."""
    x = density.start + 0.4 * np.random.default_rng(seed).normal(size=len(density.start))
    variables = density.expand(x)[1]
    if "persistence" in variables and push:
        variables["persistence"] = np.full_like(variables["persistence"], 1 - 10**-push)
        variables["shares"][:] = variables["shares"][0]
        variables["tilt"] = 0 * variables.get("tilt", np.zeros(0))
        return density.locate(variables) + 1e-3 * np.random.default_rng(seed).normal(size=len(x))
    return x * (1 + 2 * push * ("coefficients" in variables) * (np.arange(len(x)) < len(x) // 2))


@each_model
@settings(max_examples=4)
@given(
    n=st.integers(1, 5), days=st.integers(1, 41), seed=st.integers(0, 99), push=st.integers(0, 3)
)
@example(n=1, days=9, seed=0, push=3)
@example(n=4, days=17, seed=1, push=0)
def test_back_ends_agree(model, n, days, seed, push):
    Y = reference.random_series(days, n, seed)
    fast, graph = objective(model, Y), objective(model, Y, backend="graph")
    x = point(fast, seed, push)
    (value, gradient), (expected, slope) = fast(x), graph(x)
    assert value == pytest.approx(expected, rel=1e-9)
    np.testing.assert_allclose(gradient, slope, rtol=1e-9, atol=1e-9 * np.abs(slope).max())


@each_model
def test_value_equals_scipy_and_gradient_equals_differences(model):
    Y = reference.random_series(27, 3, 5)
    density = objective(model, Y)
    x = point(density, 1)
    value, gradient = density(x)
    params = to_dataset(model, Parameters(*density.expand(x)[0]), None, range(3))
    assert value == pytest.approx(reference.daily_loglik(Y, params, model.dynamics).sum(), rel=1e-9)
    differences = reference.numerical_gradient(lambda x: density(x)[0], x)
    np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("family", [cbf.CBF, cbf.CAW])
@pytest.mark.parametrize("n", [5, 6, 7, 9, 12, 18, 33])
def test_larger_matrices_equal_scipy(family, n):
    model, Y = family(cbf.BEKK()), reference.random_series(11, n, n)
    density = objective(model, Y)
    x, direction = point(density, 1), np.random.default_rng(0).normal(size=len(density.start))
    params = to_dataset(model, Parameters(*density.expand(x)[0]), None, range(n))
    assert density(x)[0] == pytest.approx(
        reference.daily_loglik(Y, params, model.dynamics).sum(), rel=1e-9
    )
    along = reference.numerical_gradient(lambda t: density(x + t * direction)[0], np.zeros(1))
    assert density(x)[1] @ direction == pytest.approx(along[0], rel=1e-5)


@pytest.mark.parametrize(
    "model", [m for m in MODELS if isinstance(m, cbf.CBF)], ids=lambda model: model.name
)
@pytest.mark.parametrize("push", [0, 2])
def test_transforms_invert_and_have_exact_jacobians(model, push):
    Y = reference.random_series(5, 3, 2) * np.outer([1, 30, 0.01], [1, 30, 0.01])
    plain, weighted = objective(model, Y), objective(model, Y, jacobian=True)
    x = point(plain, 3, push)

    def coordinates(x):
        variables = plain.expand(x)[1]
        if "shares" in variables:
            variables["shares"] = variables["shares"][:, 1:]
        if "Omega" in variables:
            variables["Omega"] = variables["Omega"][np.tril_indices(3)]
        return np.concatenate([values.ravel() for values in variables.values()])

    expected = np.linalg.slogdet(reference.numerical_gradient(coordinates, x)).logabsdet
    assert weighted(x)[0] - plain(x)[0] == pytest.approx(expected, abs=1e-4)
    np.testing.assert_allclose(plain.locate(plain.expand(x)[1]), x, rtol=1e-5, atol=1e-5)


@each_model
@given(seed=st.integers(0, 999))
def test_every_point_is_admissible(model, seed):
    density = objective(model, reference.random_series(5, 4, seed))
    x = 1.5 * np.random.default_rng(seed).normal(size=len(density.start))
    parameters = Parameters(*density.expand(x)[0])
    assert np.linalg.eigvalsh(parameters.Omega)[0] > -1e-12
    assert parameters.radius < 1 + 1e-12


@pytest.mark.parametrize("family", [cbf.CBF, cbf.CAW])
@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("Omega", -5.0),
        ("Omega", np.nan),
        ("Omega", np.inf),
        ("A", np.nan),
        ("B", 1e9),
        ("nu", 0.5),
        ("nu", np.nan),
    ],
)
def test_inadmissible_parameters_give_minus_infinity(family, field, value):
    model = family(cbf.BEKK())
    series = model.bind(take(reference.random_series(43, 2, 0), True)).series
    arrays = {"Omega": np.eye(2), "A": np.full((1, 2), 0.5), "B": np.full((1, 2), 0.5)}
    arrays["nu"] = np.full(len(model.innovation.names), 9.0)
    arrays[field].flat[0] = value
    assert (
        model.dynamics.log_likelihood(model.innovation, Parameters(**arrays), series)[0] == -np.inf
    )


def test_threads_across_days_change_nothing(monkeypatch):
    density = objective(cbf.CBF(cbf.BEKK()), reference.random_series(45, 3, 0))
    value, gradient = density(density.start)
    monkeypatch.setattr(likelihood, "_WORK_FOR_A_THREAD", 1)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 4)
    assert density(density.start)[0] == value
    np.testing.assert_array_equal(density(density.start)[1], gradient)
    monkeypatch.setattr(likelihood, "ThreadPoolExecutor", None)
    with alone():
        assert density(density.start)[0] == value


def test_top_eigenvalue_has_exact_second_derivatives():
    x, pattern = pt.dvector(), reference.random_series(3, 4, 0)
    top = TopEigenpair()(pt.tensordot(x, pattern, 1))[0]
    gradient = pytensor.function([x], pt.grad(top, x))
    hessian = pytensor.function([x], pytensor.gradient.hessian(top, x))
    at = np.array([1.0, 0.3, -0.2])
    np.testing.assert_allclose(hessian(at), reference.numerical_gradient(gradient, at), atol=1e-6)


def test_hessian_equals_the_graph_back_ends(simulated):
    Y, dynamics = simulated[:80].to_numpy(), cbf.BEKK()
    fit, theta = cbf.CBF(dynamics).fit(Y), pt.dvector()
    Sigma = dynamics.conditional_mean(Y, theta[None, :3], theta[None, 3:6])
    loglik = pm.logp(cbf.MatrixF.dist(theta[6], theta[7], mean=Sigma), Y).sum()
    direction = pt.dvector()
    column = pytensor.function(
        [theta, direction], pt.grad(pt.grad(-loglik, theta) @ direction, theta)
    )
    p = fit.params
    at = np.array([*np.diag(p["A"][0]), *np.diag(p["B"][0]), p["nu1"], p["nu2"]])
    np.testing.assert_allclose(
        fit.hessian, [column(at, e) for e in np.eye(8)], rtol=1e-5, atol=1e-6
    )


@pytest.mark.slow
def test_kernels_are_right_on_a_generic_processor(tmp_path):
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    chosen = "larger_matrices or inadmissible or (equals_scipy and full)"
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        __file__,
        "-k",
        chosen,
    ]
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-3000:]
