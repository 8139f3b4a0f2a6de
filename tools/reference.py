"""The public classes, methods and functions, for the site's reference and for its tests."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import bayescbf as cbf
from bayescbf.evaluation.estimates_table import SideBySide
from bayescbf.evaluation.scorecard import Backtest
from bayescbf.models.factor.result import FactorResult
from bayescbf.results.average import AverageResult
from bayescbf.results.base import BaselineFit
from bayescbf.risk.figures import Risk

OVERVIEW = Path(__file__).parent.parent / "docs" / "api.md"
RETURNED = AverageResult, Backtest, BaselineFit, FactorResult, Risk, SideBySide
_INTERNAL = {(cbf.ScoreDriven, "conditional_mean")} | {
    (target, name)
    for target in (cbf.BEKK, cbf.HAR, cbf.ScoreDriven)
    for name in ("log_likelihood", "mean")
}
_MEMBERS = property, cached_property, classmethod, type(lambda: 0)


def public() -> dict[str, object]:
    """Give each class and function, by the path from which it is imported."""
    names = {f"bayescbf.{name}": getattr(cbf, name) for name in cbf.__all__}
    names |= {f"bayescbf.plots.{name}": getattr(cbf.plots, name) for name in cbf.plots.__all__}
    names["bayescbf.testing.check_model"] = cbf.testing.check_model
    names |= {f"{target.__module__}.{target.__name__}": target for target in RETURNED}
    return {name: target for name, target in names.items() if not inspect.ismodule(target)}


def members(owner: object) -> Iterator[tuple[str, object]]:
    """Yield a class's methods and properties that the overview names."""
    promised = set(re.findall(r"`(\w+)`", OVERVIEW.read_text(encoding="utf-8")))
    for name in sorted(promised & set(dir(owner))) if inspect.isclass(owner) else ():
        holder = next(base for base in owner.__mro__ if name in vars(base))
        ours = holder.__module__.startswith("bayescbf") and (owner, name) not in _INTERNAL
        member = vars(holder)[name]
        if ours and isinstance(member, _MEMBERS):
            yield name, member
