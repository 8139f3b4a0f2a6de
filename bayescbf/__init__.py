"""Conditional BEKK matrix-F models for time series of realized covariance matrices.

The public names are those in ``__init__.pyi``. They load on first use, so that the command line
starts at once. Modules are private: import from ``bayescbf`` itself.
"""

import lazy_loader

from bayescbf.support.home import provide_caches

__version__ = "0.4.0"

provide_caches()
del provide_caches
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
