import tracemalloc

import numpy as np
import pytest

import bayescbf as cbf
from bayescbf.distributions.laws import LAWS
from bayescbf.models.registry import FAMILIES, build_model
from tests import battery
from tests.reference import random_series
from tests.test_docs import ROOT, blocks

MODELS = [build_model({"family": name} | extra) for name in FAMILIES for extra in ({}, {"rank": 2})]
MODELS += [cbf.CBF(cbf.HAR(), targeting=False), cbf.CAW(cbf.BEKK(2, 2))]
MODELS += [cbf.CBF(cbf.HAR(), law=law) for law in list(LAWS)[1:]]
MODELS += [cbf.CBF(cbf.BEKK(), law="t-riesz", order=(2, 0, 1)), cbf.CBF(cbf.ScoreDriven())]
# The series is matrix-F, so another law may rightly be doubted.
pytestmark = pytest.mark.filterwarnings("ignore:The model's own law does not fit")
each_check = pytest.mark.parametrize("check", battery.CHECKS)
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)


@pytest.fixture(scope="module")
def Y():
    return battery.series()


@each_check
@each_model
def test_every_registered_model(model, check, Y, tmp_path):
    check(model, Y, tmp_path)


@each_check
def test_the_family_in_the_manual(check, Y, tmp_path, monkeypatch):
    monkeypatch.setattr("bayescbf.models.registry.FAMILIES", registry := dict(FAMILIES))
    (code,) = (x for *_, x in blocks(ROOT / "docs" / "contributing.md") if "class Shrunk" in x)
    exec(code, {"cbf": cbf, "Y": Y})
    check(registry["shrunk"](weight=0.4), Y, tmp_path)


@each_model
def test_an_update_costs_the_new_days_alone(model):
    def allocated(days):
        result = model.fit(Y[:300]).update(Y[300:days])
        tracemalloc.start()
        result.update(Y[days])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    Y = np.tile(battery.series(), (40, 1, 1)) + 0.1 * random_series(12800, 3, 0)
    assert allocated(12_000) < allocated(400) + Y.nbytes / 8
