"""The imports that the manual of 0.2.0 and 0.3.0 shows."""

from bayescbf.models.cbf.linear import Dynamics, Term

__all__ = ["Dynamics", "Term"]
