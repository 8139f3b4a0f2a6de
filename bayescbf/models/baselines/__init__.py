"""Simple forecasters to beat."""

from bayescbf.models.baselines.model import Baseline

__all__ = ["Baseline"]
