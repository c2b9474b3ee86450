"""The pseudo-inverse of large sparse or matrix-free operators, by the proximal point method."""

from ._result import ConvergenceWarning
from ._version import __version__

__all__ = ["ConvergenceWarning", "__version__"]
