"""Models of a user's own."""

import os
import pydoc
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy
import xarray as xr

import bayescbf as cbf
from bayescbf.inference.objective import Objective
from bayescbf.testing import check_model
from models.fractional import DECAYS, FractionalCBF, mixture
from models.heavy import HEAVY

pytestmark = pytest.mark.filterwarnings("ignore::bayescbf.ConvergenceWarning")
GIVEN = {"w": [0.02, 0.25, 0.73], "nu1": 40, "nu2": 30}
BUILT_IN = {"A": 0.25**0.5, "B": 0.73**0.5, "nu1": 40, "nu2": 30}


class Scalar(cbf.Custom):
    def parameters(self, Y):
        w = pm.Dirichlet("w", np.ones(3))
        nu1, nu2 = (Y.shape[1] + 1 + pm.LogNormal(name, 3, 1) for name in ("excess1", "excess2"))
        return {"w": w, "nu1": nu1, "nu2": nu2, "S": Y.mean(axis=0)}

    def start(self, p):
        return p["S"]

    def step(self, p, state, day):
        return p["w"][0] * p["S"] + p["w"][1] * day.Y + p["w"][2] * state

    def law(self, p, state):
        return cbf.MatrixF.dist(p["nu1"], p["nu2"], mean=state)


class Everything(Scalar):
    """A tuple state with a counter, a regressor, returns, and tails that move."""

    def parameters(self, Y):
        return super().parameters(Y) | {"b": 0.1 * pm.Normal("b", shape=2)}

    def start(self, p):
        return p["S"], 0.0, 0

    def step(self, p, state, day):
        z = (day.returns / pm.math.sqrt(day.Y.diagonal())).mean()
        push = p["b"][0] * day.exog[0] + p["b"][1] * z
        return super().step(p, state[0], day), push, state[2] + 1

    def law(self, p, state):
        nu2 = p["nu2"] * (1 + 1 / (1 + state[2]))
        return cbf.TWishart.dist(p["nu1"], nu2, pm.math.exp(state[1]) * state[0])


def under(distribution):
    class Other(Scalar):
        def law(self, p, state):
            return distribution.dist(p["nu1"], p["nu2"], mean=state)

    return Other()


@pytest.mark.parametrize(
    ("law", "distribution"),
    [
        ("matrix-f", cbf.MatrixF),
        ("t-wishart", cbf.TWishart),
        ("t-riesz", cbf.TRiesz),
        ("f-riesz", cbf.FRiesz),
    ],
)
def test_it_equals_the_built_in_scalar_bekk(simulated, law, distribution):
    ours = under(distribution).fix(simulated, GIVEN)
    theirs = cbf.CBF(cbf.BEKK(structure="scalar"), law=law).fix(simulated, BUILT_IN)
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-8)
    np.testing.assert_allclose(ours.pit(), theirs.pit(), atol=1e-9)
    first, second = (own.forecast(5, draws=50, random_seed=0) for own in (ours, theirs))
    np.testing.assert_allclose(first.mean, second.mean, rtol=1e-10)
    np.testing.assert_allclose(first.draws, second.draws, rtol=1e-8)


def test_its_estimates_and_errors_are_the_built_in_ones(simulated):
    ours, theirs = (
        Scalar().fit(simulated, priors="flat"),
        cbf.CBF(cbf.BEKK(structure="scalar")).fit(simulated),
    )
    assert (ours.loglik, ours.num_params) == (
        pytest.approx(theirs.loglik, abs=1e-6),
        theirs.num_params,
    )
    errors = np.sqrt(np.diag(np.linalg.inv(theirs.hessian)))
    a = float(theirs.params["A"][0, 0, 0])
    found = [ours.std_err["w"][1], ours.std_err["nu1"], ours.std_err["nu2"]]
    np.testing.assert_allclose(found, [2 * a * errors[0], *errors[2:]], rtol=1e-3)


@pytest.mark.parametrize(
    "model", [Scalar(), HEAVY(), FractionalCBF(), Everything()], ids=lambda x: x.name
)
def test_it_passes_the_battery(model):
    check_model(model)


def test_the_compiled_gradient_is_the_pymc_models(dated, returns):
    exog = pd.DataFrame({"x": np.sin(range(60))}, returns.index[:60])
    bound = Everything().fit(dated[:60], returns=returns, exog=exog).bound
    ours, model = (
        Objective(bound.specification(None), True),
        bound.specification(None, "graph").build().model,
    )
    x = ours.start + 0.2 * np.cos(range(6))
    point = dict(zip(model.initial_point(), [x[:2], x[2], x[3], x[4:]], strict=True))
    np.testing.assert_allclose(
        ours(x)[1], model.compile_dlogp(mode="FAST_COMPILE")(point), rtol=1e-7
    )


def test_the_fractional_weights_are_those_of_the_binomial_series():
    lags = np.arange(1, 1001)
    for d in (0.2, 0.5, 0.8):
        found = (
            mixture(np.float64(d)).eval(mode="FAST_COMPILE")
            * (1 - DECAYS)
            @ DECAYS[:, None] ** (lags - 1)
        )
        np.testing.assert_allclose(found, np.abs(scipy.special.binom(d, lags)), rtol=0.05)


def test_priors_are_replaced_by_name_and_kept(simulated, tmp_path):
    tight = {"excess1": cbf.Prior("LogNormal", mu=np.log(50), sigma=1e-4)}
    Scalar().fit(simulated[:300], priors=tight).save(tmp_path / "fit.nc")
    again = cbf.load(tmp_path / "fit.nc", model=Scalar()).update(simulated, refit=True)
    assert float(again.params["nu1"]) == pytest.approx(54, rel=1e-3)


@pytest.mark.parametrize("model", [cbf.CBF(cbf.BEKK()), cbf.LogCorrelation((1, 5))], ids=str)
def test_a_built_in_fit_under_priors_is_the_posterior_mode(model, simulated):
    name = "nu1" if isinstance(model, cbf.CBF) else "shape"
    fit = model.fit(simulated, priors={name: cbf.Prior("Normal", mu=30, sigma=0.01)})
    assert float(fit.params[name]) == pytest.approx(30, abs=0.01)
    assert float(fit.std_err[name]) == pytest.approx(0.01, rel=0.01)
    assert fit.summary().facts["Method"] == "posterior mode"


def test_it_joins_averages_factors_comparisons_and_workers(simulated, tmp_path):
    both = cbf.Average([Scalar(), cbf.EWMA()])
    for model in (both, cbf.Factor(Scalar(), 3)):
        (result := model.fit(simulated)).save(tmp_path / "fit.nc")
        loaded = cbf.load(tmp_path / "fit.nc", model=Scalar())
        xr.testing.assert_allclose(loaded.forecast(2).mean, result.forecast(2).mean)
    with pytest.raises(cbf.InputError, match=r"load\(path, model=Scalar\(\)\)"):
        cbf.load(tmp_path / "fit.nc")
    edited = type("Scalar", (Scalar,), {"start": lambda self, p: 2 * p["S"]})()
    with pytest.raises(cbf.InputError, match="does not give the forecasts"):
        cbf.load(tmp_path / "fit.nc", model=edited)
    models = {"ours": Scalar(), "theirs": cbf.CBF(cbf.BEKK(structure="scalar"))}
    scores = cbf.backtest(simulated, models, 500, 1, 10, workers=2).density["log_score"]
    np.testing.assert_allclose(*scores.mean("origin"), atol=0.01)
    posteriors = {
        k: model.sample(simulated, 200, chains=2, random_seed=0) for k, model in models.items()
    }
    assert abs(cbf.compare(posteriors, 590, random_seed=0, draws=200)["elpd_diff"].min()) < 0.5
    assert posteriors["ours"].check(replications=100).table["passed"].sum() >= 5
    assert Scalar().simulate(GIVEN | {"S": np.eye(2)}, 30, random_seed=0).shape == (30, 2, 2)


@pytest.mark.parametrize(
    ("method", "code", "message"),
    [
        ("start", lambda self, p: p["S"][:2, :2], r"law has a mean of shape \(2, 2\)"),
        ("step", lambda self, p, state, day: state[0], "step returns a state of shapes"),
        ("step", lambda self, p, state, day: day.returns[0] * state, "step failed.*returns="),
        ("step", lambda self, p, state, day: state - day.Y, "not symmetric and positive.*step"),
        ("start", lambda self, p: -p["S"], "positive definite.*start"),
        ("law", lambda self, p, state: state, "law must return a .dist.. of the matrix"),
        ("parameters", lambda self, Y: None, "parameters must return a dictionary"),
    ],
)
def test_a_mistake_names_its_method(simulated, method, code, message):
    with pytest.raises(cbf.InputError, match=message):
        type("Wrong", (Scalar,), {method: code})().fit(simulated)


def test_a_forecaster_that_gives_a_forecast_is_scored_in_full(dated, returns):
    class Mine:
        def __init__(self, result=None):
            self.result = result

        def fit(self, Y):
            return Mine(cbf.CBF(cbf.BEKK()).fit(Y))

        def update(self, Y):
            return Mine(self.result.update(Y))

        def forecast(self, horizon):
            return self.result.forecast(horizon)

    models = {"mine": Mine(), "theirs": cbf.CBF(cbf.BEKK())}
    run = cbf.backtest(
        dated, models, 570, (1, 2), 30, returns=returns, method="bootstrap", workers=1
    )
    for both in (*run.density.values(), run.coverage, run.risk["value_at_risk"]):
        np.testing.assert_allclose(*both, rtol=1e-4, equal_nan=False)


def test_the_contract_is_hidden_from_users():
    model = cbf.CBF(cbf.HAR())
    assert not {"bind", "train", "innovation", "to_keys", "needs_definite"} & set(dir(model))
    assert {"fit", "sample", "dynamics", "law", "name"} <= set(dir(model))
    assert "bind_params" not in pydoc.render_doc(cbf.CBF)


def test_the_public_interfaces_alone_give_the_same_numbers(simulated, tmp_path):
    code = (
        "import sys, bayescbf as cbf; Y, model = cbf.read('Y.nc'), cbf.CBF(cbf.BEKK())\n"
        "model.fit(Y).save('fit.nc')\n"
        "model.sample(Y, 300, chains=2, random_seed=0).save('post.nc')\n"
        "assert not [x for x in sys.modules if x.endswith(('.tape', '.linkers', 'n.callback'))]"
    )
    cbf.write(simulated, tmp_path / "Y.nc")
    env = os.environ | {"BAYESCBF_PUBLIC_ONLY": "1"}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=env, check=True)
    model = cbf.CBF(cbf.BEKK())
    xr.testing.assert_allclose(
        cbf.load(tmp_path / "fit.nc").params, model.fit(simulated).params, rtol=1e-6
    )
    public = cbf.load(tmp_path / "post.nc").coefficients()
    fast = model.sample(simulated, 300, chains=2, random_seed=0).coefficients()
    assert (abs(public["estimate"] - fast["estimate"]) < 0.3 * fast["std err"]).all()


@pytest.mark.parametrize("fault", ["missing", "wrong"])
def test_a_changed_private_part_gives_one_warning(simulated, fit, monkeypatch, fault):
    monkeypatch.setattr("bayescbf.backend.compilation.functions._made", {})
    monkeypatch.setattr("bayescbf.backend.compilation.fallback.failures", [])
    if fault == "missing":
        monkeypatch.delattr("bayescbf.backend.compilation.linkers.fgraph_to_python")
    else:
        monkeypatch.setattr("bayescbf.backend.compilation.tape.Player.run", lambda self, x: x[:1])
    with pytest.warns(RuntimeWarning, match="public interfaces") as said:
        assert fit.model.fit(simulated).loglik == pytest.approx(fit.loglik, abs=1e-6)
    assert len(said) == 1


def test_threads_share_a_density_whose_ops_have_inner_graphs(dated):
    specification = Scalar().bind(cbf.EWMA().fit(dated[:50]).history.days).specification(None)
    density = Objective(specification, jacobian=True, compiled=True)
    points = density.start + np.random.default_rng(0).normal(size=(2000, len(density.start))) / 3
    with ThreadPoolExecutor(4) as pool:
        together = [value for value, _ in pool.map(density, points)]
    assert together == [density(x)[0] for x in points]
