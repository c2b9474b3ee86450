"""Call the few public functions of PETSc's C interface that petsc4py does not wrap."""

import ctypes
from functools import cache
from typing import Any

from .petsc import petsc


@cache
def _library() -> ctypes.PyDLL:
    """Symbols are looked up in petsc4py's own module, and so in the very PETSc that it was linked to."""
    return ctypes.PyDLL(petsc().__file__)


def has(name: str) -> bool:
    return hasattr(_library(), name)


def call(name: str, *arguments: Any) -> None:
    """petsc4py's objects are passed by their handles. Raises `PETSc.Error`."""
    PETSc = petsc()
    passed = [ctypes.c_void_p(one.handle) if isinstance(one, PETSc.Object) else one for one in arguments]
    if code := getattr(_library(), name)(*passed):
        raise PETSc.Error(code)


def flag(name: str, owner: Any) -> bool:
    """What a getter of a PetscBool gives, which has one byte or four."""
    value = ctypes.c_int(0)
    call(name, owner, ctypes.byref(value))
    return bool(value.value)


def integer(value: int) -> Any:
    """As a PetscInt."""
    return ctypes.c_int64(value) if petsc().IntType().itemsize == 8 else ctypes.c_int32(value)
