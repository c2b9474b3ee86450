"""The pseudo-inverse of large sparse or matrix-free operators, by the proximal point method."""

import importlib as _importlib
import typing as _typing

from ._version import __version__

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

if _typing.TYPE_CHECKING:
    from ._functions import lstsq, pinv, proximal_steps
    from ._pseudoinverse import PseudoInverse
    from ._result import ConvergenceError, ConvergenceWarning, Result, Step
    from .io.read import read_matrix, read_rhs
    from .proximal.criteria import Armijo, Luque
    from .proximal.status import Status
else:
    # Loaded on first use, so that `proxinv --help` need not wait for Numba and SciPy.
    _HOMES = {
        "._functions": ("lstsq", "pinv", "proximal_steps"),
        "._pseudoinverse": ("PseudoInverse",),
        "._result": ("ConvergenceError", "ConvergenceWarning", "Result", "Step"),
        ".io.read": ("read_matrix", "read_rhs"),
        ".proximal.criteria": ("Armijo", "Luque"),
        ".proximal.status": ("Status",),
    }

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return globals().setdefault(name, getattr(_importlib.import_module(home, __name__), name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
