"""The private names that pickles of earlier releases hold, and what they mean today.

New pickles name only what is public. The fixtures of tests/compatibility hold every old name, so a test
fails if one of them moves and is not entered here.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

_PACKAGE = "proxinv_sparse"
#: The modules that are gone, with the names that pickles take from each.
_GONE = {
    "_cluster": ("Parcel", "_solve_chunk"),
    "_functions": ("lstsq", "pinv", "proximal_steps"),
    "_job": ("Turn",),
    "_options": ("Settings",),
    "_problem": ("_restored",),
    "_pseudoinverse": ("PseudoInverse", "_Shared"),
    "_result": ("Result", "Step", "ConvergenceError", "ConvergenceWarning"),
    "_saving": ("Saved",),
    "io": (),
    "io.errors": ("FileFormatError",),
    "io.read": ("read_matrix", "read_rhs"),
    "proximal": (),
    "proximal.criteria": ("Luque", "Armijo"),
    "proximal.status": ("Status",),
    "proximal.task": ("Record",),
}
#: Where to find those of the names that are not public.
_HOMES = {
    "FileFormatError": "._io.errors:FileFormatError",
    "Parcel": "._interface.large.cluster:Parcel",
    "Settings": "._inputs.vocabulary:Settings",
    "Turn": "._interface.job:Orientation",
    "_Shared": ":PseudoInverse",
    "_restored": "._interface.pseudoinverse:first_problem",
    "_solve_chunk": "._interface.large.cluster:_solve_chunk",
}


def resolved(name: str) -> Any:
    """What a name in a pickle stands for."""
    module, _, attribute = _HOMES.get(name, f":{name}").partition(":")
    return getattr(importlib.import_module(_PACKAGE + module), attribute)


class _Gone(ModuleType):
    def __getattr__(self, name: str) -> object:
        if name not in _GONE[self.__name__.removeprefix(f"{_PACKAGE}.")]:
            raise AttributeError(name)
        return resolved(name)


def register() -> None:
    for old in _GONE:
        sys.modules.setdefault(f"{_PACKAGE}.{old}", _Gone(f"{_PACKAGE}.{old}"))
