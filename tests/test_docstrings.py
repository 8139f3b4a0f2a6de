"""Every public name is documented in full, and its examples run."""

import doctest
import inspect
import re
import warnings

import matplotlib.pyplot as plt
import pytest

import bayescbf as cbf
from tests.test_docs import ROOT, blocks
from tools.reference import RETURNED, members, public

OWNERS = list(public().values())
METHODS = [getattr(x, "__func__", x) for own in OWNERS for _, x in members(own)]
CALLABLES = list(dict.fromkeys(x for x in OWNERS + METHODS if callable(x)))
# Users write these, and their classes' examples show how.
WRITTEN = [cbf.Forecaster.fit, *map(vars(cbf.Custom).get, ("parameters", "start", "step", "law"))]


def test_every_public_member_has_a_docstring():
    bare = [(own, name) for own in OWNERS for name, _ in members(own) if not described(own, name)]
    assert not bare


def described(owner, name):
    return any(getattr(vars(base).get(name), "__doc__", None) for base in owner.__mro__)


@pytest.fixture(scope="module")
def names():
    (setup,) = blocks(ROOT / "docs" / "reference.md")
    with warnings.catch_warnings(action="ignore"):
        exec(setup[2], made := {})
    return made


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("own", CALLABLES, ids=lambda own: own.__qualname__)
def test_a_docstring_is_whole_and_its_example_runs(own, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, kind = inspect.getdoc(own), inspect.isclass(own)
    if kind and issubclass(own, Exception):
        assert text
        return
    sections = dict(re.findall(r"^(\w+)\n-+\n(.*?)(?=^\w+\n-+\n|\Z)", text, re.M | re.S))
    signature = inspect.signature(own)
    given = kind and (own in (*RETURNED, cbf.Fit, cbf.Posterior, cbf.Forecast, cbf.Forecaster))
    if not given and not hasattr(own, "dist"):
        listed = re.findall(
            r"\w+", " ".join(re.findall(r"^\S[^:\n]*", sections.get("Parameters", ""), re.M))
        )
        assert set(signature.parameters) - {"self", "cls"} <= set(listed)
    assert kind or signature.return_annotation is None or "Returns" in sections
    if own not in WRITTEN:
        example = doctest.DocTestParser().get_doctest(text, dict(names), own.__qualname__, "", 0)
        failed, tried = doctest.DocTestRunner().run(example)
        plt.close("all")
        assert tried
        assert not failed
