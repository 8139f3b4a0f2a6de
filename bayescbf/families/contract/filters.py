"""The import that the manual of 0.2.0 and 0.3.0 shows."""

from bayescbf.core.filter import Recursion

__all__ = ["Recursion"]
