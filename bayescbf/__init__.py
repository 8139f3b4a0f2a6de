"""Conditional BEKK matrix-F models for time series of realized covariance matrices.

The names listed in ``__all__`` are the public interface. They load on first use, so that the
command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayescbf.dynamics.bekk import BEKK

__version__ = "0.1.0"

_HOMES = {
    "BEKK": "dynamics.bekk",
    "CAW": "model",
    "CBF": "model",
    "ConvergenceWarning": "errors",
    "DataWarning": "errors",
    "Fit": "results.fit",
    "Forecast": "forecast.forecast",
    "HAR": "dynamics.har",
    "InputError": "errors",
    "MatrixF": "distributions.matrix_f",
    "ModelWarning": "errors",
    "Posterior": "results.posterior",
    "Prior": "priors",
    "read": "data.reading",
    "write": "data.writing",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bayescbf' has no attribute {name!r}")
    return getattr(import_module(f"bayescbf.{_HOMES[name]}"), name)
