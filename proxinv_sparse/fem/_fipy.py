"""The solver class for FiPy."""

from typing import Any, Unpack

import numpy as np
from fipy.solvers.scipy.scipySolver import ScipySolver
from numpy import ndarray

from .._inputs.vocabulary import Options, Settings
from .._interface.result import ConvergenceError, Result
from ._sequence import SystemSequence


class FiPySolver(ScipySolver):
    """A solver for ``equation.solve(var, solver=...)`` and ``sweep`` that needs no fixed value anywhere.

    Options are those of `lstsq`. Unless ``x0`` is among them, the start is the variable's present value, so
    that a singular equation keeps its level. A failed solve raises `ConvergenceError`.
    """

    def __init__(self, **options: Unpack[Options]) -> None:
        self._systems = SystemSequence(options)
        super().__init__(tolerance=options.get("rtol", Settings.rtol))

    @property
    def result(self) -> Result | None:
        """The `Result` of the last solve."""
        return self._systems.result

    def _solve_(self, L: Any, x: ndarray, b: ndarray) -> ndarray:
        start = {"x0": x} if "x0" not in self._systems.options and x.any() else {}
        try:
            solution = self._systems(L, b, rtol=self.tolerance, **start)
        except ConvergenceError as error:
            # A start that decays to nothing has no level to keep, and its rounding swamps the answer.
            if not (start and np.linalg.norm(error.result.x) <= self.tolerance * np.linalg.norm(x)):
                raise
            solution = self._systems(L, b, rtol=self.tolerance)
        assert self.result is not None
        self._setConvergence("scipy", 0, self.result.inner_iterations, self.result.residual_norm)
        return solution.copy()  # FiPy rescales it in place

    def __repr__(self) -> str:
        return f"{type(self).__name__}(rtol={self.tolerance:g})"
