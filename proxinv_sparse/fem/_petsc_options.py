"""A KSP's options, which must outlive the database's entries: DOLFINx deletes those once they are set."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._algebra.distributed.petsc import options_under, petsc
from .._interface.petsc import PREFIX

_OF_LSTSQ = {"max_time": float, "rcond": float, "damp": float, "structure": str, "inner": str}


class Remembered:
    def __init__(self) -> None:
        self.names_pc_type = False
        self.plants_guess = False
        self.snes_raises = False
        self._of_set_up: dict[str, str] = {}

    def read(self, ksp: Any) -> dict[str, Any]:
        """Gives the options of `lstsq` that are in the database."""
        prefix = ksp.getOptionsPrefix() or ""
        database, found = petsc().Options(prefix), dict[str, Any]()
        self.names_pc_type |= database.hasName("pc_type")
        self.plants_guess |= database.hasName("ksp_guess_type") or database.hasName("ksp_fischer_guess")
        self.snes_raises = database.getBool("snes_error_if_not_converged", self.snes_raises)
        self._of_set_up |= options_under(prefix + PREFIX)
        for name in options_under(f"{prefix}ksp_{PREFIX}"):
            if name not in _OF_LSTSQ:
                raise ValueError(
                    f"-{prefix}ksp_{PREFIX}{name} is no option; there are {', '.join(_OF_LSTSQ)}"
                )
            get = database.getReal if _OF_LSTSQ[name] is float else database.getString
            found[name] = get(f"ksp_{PREFIX}{name}")
        return found

    @contextmanager
    def restored(self, ksp: Any) -> Iterator[None]:
        """Our PC and factor read the database when they are set up, which is during a solve."""
        database = petsc().Options((ksp.getOptionsPrefix() or "") + PREFIX)
        missing = [name for name in self._of_set_up if not database.hasName(name)]
        for name in missing:
            database.setValue(name, self._of_set_up[name] or None)
        try:
            yield
        finally:
            for name in missing:
                database.delValue(name)
