"""scikit-fem takes any function of the matrix and the load, so nothing of it is imported."""

from typing import Unpack

from .._inputs.vocabulary import Options
from ._sequence import SystemSequence


def skfem_solver(**options: Unpack[Options]) -> SystemSequence:
    """A solver for ``skfem.solve(A, b, solver=...)`` that takes singular matrices and unbalanced loads.

    Options are those of `lstsq`, and keywords given to ``skfem.solve`` replace them for that call. A failed
    solve raises `ConvergenceError`. The solver's ``result`` holds the last `Result`.
    """
    return SystemSequence(options)
