"""Every family by its name. Import from here, so that all of them are known."""

from bayescbf.models import (  # noqa: F401
    average,
    baselines,
    conditional,
    factor,
    log_correlation,
    market,
)
from bayescbf.models.saving import (
    FAMILIES,
    OtherModelError,
    build_model,
    custom_parts,
    model_keys,
    normalised,
)

__all__ = ["FAMILIES", "OtherModelError", "build_model", "custom_parts", "model_keys", "normalised"]
