import tracemalloc

import numpy as np
import pytest
import xarray as xr

import bayescbf as cbf
from bayescbf.distributions.laws import LAWS
from bayescbf.models.registry import FAMILIES, build_model
from bayescbf.testing import CHECKS, check_model
from tests.reference import random_series
from tests.test_docs import ROOT, blocks

MODELS = [build_model({"family": name} | extra) for name in FAMILIES for extra in ({}, {"rank": 2})]
MODELS += [cbf.CBF(cbf.HAR(), targeting=False), cbf.CAW(cbf.BEKK(2, 2))]
MODELS += [cbf.CBF(cbf.HAR(), law=law) for law in list(LAWS)[1:]]
MODELS += [cbf.CBF(cbf.BEKK(), law="t-riesz", order=(2, 0, 1)), cbf.CBF(cbf.ScoreDriven())]
MODELS += [cbf.CBF(cbf.HAR(asymmetric=True)), cbf.LogCorrelation((1, 5), leverage=True)]
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)


@pytest.mark.parametrize("check", CHECKS)
@each_model
def test_every_registered_model(model, check):
    check_model(model, skip=set(CHECKS) - {check})


def test_the_family_in_the_manual(simulated, monkeypatch):
    monkeypatch.setitem(FAMILIES, "shrunk", None)  # So that it is taken out afterwards.
    (code,) = (x for *_, x in blocks(ROOT / "docs" / "contributing.md") if "class Shrunk" in x)
    exec(code, {"cbf": cbf, "Y": simulated})
    check_model(FAMILIES["shrunk"](weight=0.4))


def test_a_model_that_only_claims_to_take_ragged_data_fails():
    class Boastful(cbf.RandomWalk):
        takes_panels = takes_absence = True

    with pytest.raises(AssertionError, match=r"(?s)fails 2 check.*panels.*absence"):
        check_model(Boastful(), skip=set(CHECKS) - {"panels", "absence"})


def test_a_model_that_depends_on_its_units_fails():
    class Padded(cbf.EWMA):
        def estimate(self, days):
            own = super().estimate(days)
            own.decay = 0.9 if days.Y[:, 0, 0].mean() > 0.01 else 0.5
            return own

    with pytest.raises(AssertionError, match=r"(?s)fails 2 check.*units_and_order.*saving"):
        check_model(Padded(), skip=["draws", "panels"])


@pytest.mark.parametrize(
    "model",
    [x for x in MODELS if hasattr(x, "generate") and not x.takes_panels],
    ids=lambda x: x.name,
)
def test_fixed_parameters_filter_as_an_update_does(model, dated, returns):
    early = model.fit(dated[:300], returns=returns)
    fixed = model.fix(dated, early.params, returns=returns, presample=dated[:300].mean("time"))
    later = early.update(dated, returns=returns)
    xr.testing.assert_allclose(fixed.forecast(3).mean, later.forecast(3).mean, rtol=1e-10)


@pytest.mark.parametrize("model", [cbf.CBF(cbf.HAR()), cbf.Factor(cbf.CBF(cbf.BEKK()), 2)])
def test_every_entry_of_the_draws_averages_to_the_mean(model, simulated):
    result = model.fit(simulated)
    F = getattr(result, "loadings", xr.DataArray(np.eye(3))).to_numpy()
    for method in ("simulation", "bootstrap"):
        forecast = result.forecast(3, method=method, draws=8000, random_seed=0)
        drawn, mean = (F.T @ x.to_numpy() @ F for x in (forecast.draws.mean("draw"), forecast.mean))
        np.testing.assert_allclose(drawn, mean, rtol=0.04, atol=0.01 * mean.max())


@pytest.mark.parametrize("model", MODELS[:-2], ids=lambda model: model.name)
def test_an_update_costs_the_new_days_alone(model, simulated):
    def allocated(days):
        result = model.fit(Y[:300]).update(Y[300:days])
        tracemalloc.start()
        result.update(Y[days])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    Y = np.tile(simulated[:320], (40, 1, 1)) + 0.1 * random_series(12800, 3, 0)
    assert allocated(12_000) < allocated(400) + Y.nbytes / 8
