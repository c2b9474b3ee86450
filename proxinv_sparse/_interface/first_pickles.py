"""The private names that pickles of the first release hold, and what they mean today.

Later pickles name only public classes, so this table never grows.
"""

import importlib
import sys
from types import ModuleType

_PACKAGE = "proxinv_sparse"
_MOVED = {
    "_pseudoinverse": {"PseudoInverse": ":PseudoInverse", "_Shared": ":PseudoInverse"},
    "_problem": {"_restored": "._interface.pseudoinverse:first_problem"},
    "_job": {"Turn": "._interface.job:Orientation"},
    "_options": {"Settings": "._inputs.vocabulary:Settings"},
    "_result": {name: f":{name}" for name in ("Result", "Step", "ConvergenceError", "ConvergenceWarning")},
    "_saving": {"Saved": ":Saved"},
    "io": {},
    "io.errors": {"FileFormatError": "._io.errors:FileFormatError"},
    "proximal": {},
    "proximal.criteria": {"Luque": ":Luque", "Armijo": ":Armijo"},
    "proximal.status": {"Status": ":Status"},
    "proximal.task": {"Record": ":Record"},
}


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> object:
        if (home := _MOVED[self.__name__.removeprefix(f"{_PACKAGE}.")].get(name)) is None:
            raise AttributeError(name)
        module, _, attribute = home.partition(":")
        return getattr(importlib.import_module(_PACKAGE + module), attribute)


def register() -> None:
    for old in _MOVED:
        sys.modules.setdefault(f"{_PACKAGE}.{old}", _Moved(f"{_PACKAGE}.{old}"))
