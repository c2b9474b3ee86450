"""The pseudo-inverse of large sparse or matrix-free operators, by the proximal point method."""

import importlib as _importlib
import typing as _typing

from ._interface import pickles as _pickles
from ._version import __version__

_pickles.register()

__all__ = [
    "Armijo",
    "ConvergenceError",
    "ConvergenceWarning",
    "FileFormatWarning",
    "Luque",
    "PseudoInverse",
    "Record",
    "Result",
    "Saved",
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
    from ._algebra.status import Status
    from ._interface.functions import lstsq, pinv, proximal_steps
    from ._interface.large.saving import Saved
    from ._interface.pseudoinverse import PseudoInverse
    from ._interface.result import ConvergenceError, ConvergenceWarning, Result
    from ._io.errors import FileFormatWarning
    from ._io.read import read_matrix, read_rhs
    from ._proximal.criteria import Armijo, Luque
    from ._proximal.task import Record, Step
else:
    # Loaded on first use, so that `proxinv --help` need not wait for Numba and SciPy.
    _HOMES = {
        "._interface.functions": ("lstsq", "pinv", "proximal_steps"),
        "._interface.pseudoinverse": ("PseudoInverse",),
        "._interface.result": ("ConvergenceError", "ConvergenceWarning", "Result"),
        "._interface.large.saving": ("Saved",),
        "._proximal.task": ("Record", "Step"),
        "._io.errors": ("FileFormatWarning",),
        "._io.read": ("read_matrix", "read_rhs"),
        "._proximal.criteria": ("Armijo", "Luque"),
        "._algebra.status": ("Status",),
    }

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                found = getattr(_importlib.import_module(home, __name__), name)
                found.__module__ = __name__  # which is how a pickle names it
                return globals().setdefault(name, found)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
