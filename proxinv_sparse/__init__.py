"""The pseudo-inverse of large sparse or matrix-free operators, by the proximal point method."""

from ._functions import lstsq, pinv, proximal_steps
from ._pseudoinverse import PseudoInverse
from ._result import ConvergenceError, ConvergenceWarning, Result, Step
from ._version import __version__
from .io.read import read_matrix, read_rhs
from .proximal.criteria import Armijo, Luque
from .proximal.status import Status

__all__ = [
    "Armijo",
    "ConvergenceError",
    "ConvergenceWarning",
    "Luque",
    "PseudoInverse",
    "Result",
    "Status",
    "Step",
    "__version__",
    "lstsq",
    "pinv",
    "proximal_steps",
    "read_matrix",
    "read_rhs",
]
