"""Every family by its name. Import from here, so that all of them are known."""

import bayescbf.models.average
import bayescbf.models.baselines.model
import bayescbf.models.cbf.model
import bayescbf.models.factor.model
import bayescbf.models.log_correlation.model
import bayescbf.models.market.model  # noqa: F401
from bayescbf.models.saving import (
    FAMILIES,
    OtherModelError,
    build_model,
    custom_parts,
    model_keys,
    normalised,
)

__all__ = ["FAMILIES", "OtherModelError", "build_model", "custom_parts", "model_keys", "normalised"]
