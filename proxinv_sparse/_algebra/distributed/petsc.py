"""Apply PETSc's matrices, preconditioners and scatters to the rows of a block that this rank holds."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray

from ..._runtime.extras import import_extra
from .ranks import Ranks

# The error codes for an operation that an object does not have, and for a method that a Python one lacks.
_UNSUPPORTED = 56, 83


def petsc() -> Any:
    return import_extra("petsc4py.PETSc", "petsc", "A solve in PETSc")


def options_under(prefix: str) -> dict[str, str]:
    """Without the prefix. `getAll` alone would give a bare flag the next option's name as its value."""
    database = petsc().Options(prefix)
    return {name: database.getString(name, "") for name in database.getAll()}


def is_unsupported(error: Exception) -> bool:
    return isinstance(error, petsc().Error) and error.ierr in _UNSUPPORTED


class OnBlocks:
    """A collective `call(x, y)` that reads a Vec like `source` and writes one like `target`."""

    def __init__(
        self,
        space: Ranks,
        call: Callable[[Any, Any], object],
        source: Any,
        target: Any,
        foreign: bool = False,
    ) -> None:
        """`foreign` code gets Vecs of its own, since it may keep them, or fail and leave them locked."""
        self._space, self._call, self._source, self._target = space, call, source, target
        self._apply = type(self)._on_copies if foreign else type(self)._in_place
        self._height = target.getLocalSize()

    def __call__(self, X: ndarray, out: ndarray | None = None) -> ndarray:
        out = np.empty((self._height, X.shape[1])) if out is None else out
        sources = np.require(X.T, float, ["C", "W"])
        targets = out.T if out.T.flags.c_contiguous else np.empty(out.shape[::-1])
        for source, target in zip(sources, targets, strict=True):
            self._space.collectively(self._apply, self, source, target)
        if targets.base is None:
            out[:] = targets.T
        return out

    def _in_place(self, source: ndarray, target: ndarray) -> None:
        x, y = self._source, self._target
        x.placeArray(source)
        y.placeArray(target)
        try:
            self._call(x, y)
        finally:
            x.resetArray()
            y.resetArray()

    def _on_copies(self, source: ndarray, target: ndarray) -> None:
        x, y = self._source.duplicate(), self._target.duplicate()
        x.setArray(source)
        try:
            self._call(x, y)
        except petsc().Error as error:
            raise error.__cause__ or error from None  # what the caller's own Python code raised
        target[:] = y.getArray(readonly=True)
        x.destroy()
        y.destroy()
