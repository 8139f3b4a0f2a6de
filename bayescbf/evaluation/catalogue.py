"""Any forecaster from the keys of a model file: a model, a baseline, or a factor model of one."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from bayescbf.errors import require_choice
from bayescbf.evaluation.baselines import EWMA, VARHAR, LogHARDRD, RandomWalk
from bayescbf.factor import Factor
from bayescbf.model_file import FAMILIES, build_model, normalised

BASELINES: dict[str, Any] = {
    "var-har": VARHAR,
    "log-har-drd": LogHARDRD,
    "ewma": EWMA,
    "random-walk": RandomWalk,
}


def build_forecaster(keys: Mapping[str, Any]) -> Any:
    """Make a forecaster. A ``rank``, which may be ``"auto"``, makes it a factor model."""
    rest = normalised(keys)
    factor = {key: rest.pop(key) for key in ("rank", "form") if key in rest}
    require_choice("family", rest.get("family", "cbf"), [*FAMILIES, *BASELINES])
    if baseline := BASELINES.get(rest.get("family", "")):
        family = rest.pop("family")
        for key in rest:
            require_choice(f"setting of {family}:", key, [field.name for field in fields(baseline)])
    model = baseline(**rest) if baseline else build_model(rest)
    if not factor:
        return model
    rank = factor.pop("rank", "auto")
    return Factor(model, None if rank == "auto" else rank, **factor)
