"""Solve the systems that a FEM code hands over one after another, keeping what set-up still helps."""

from collections.abc import Mapping
from typing import Any

import scipy.sparse as sp
from numpy import ndarray

from .._inputs import arrays
from .._inputs.options import checked_settings
from .._inputs.vocabulary import MatrixLike, SolveOptions
from .._interface.functions import pinv
from .._interface.pseudoinverse import PseudoInverse, converged
from .._interface.result import Result


class SystemSequence:
    def __init__(self, options: Mapping[str, Any]) -> None:
        checked_settings(options)
        self.options: Any = dict(options)
        self.result: Result | None = None  #: of the last solve, even if that failed
        self._inverse: PseudoInverse | None = None
        self._entries: sp.csr_array | None = None

    def __call__(self, A: MatrixLike, b: ndarray, **changes: Any) -> ndarray:
        """`changes` are options for this solve alone."""
        self.result = None
        if changes.keys() <= SolveOptions.__annotations__.keys():
            self.result = quiet_result(self._inverse_of(A), b, changes)
        else:
            self.result = quiet_result(pinv(A, **self.options | changes), b, {})
        return converged(self.result).x

    def _inverse_of(self, A: MatrixLike) -> PseudoInverse:
        # A copy, because the caller may write the next step's values into the same arrays.
        entries = arrays.compressed("M", A) if sp.issparse(A) else None
        if self._inverse is None or self._inverse.shape[::-1] != A.shape:
            self._inverse = pinv(A, **self.options)
        elif entries is None or self._entries is None or (entries != self._entries).nnz:
            self._inverse.update(A)
        self._entries = entries
        return self._inverse


def quiet_result(P: PseudoInverse, d: ndarray, changes: Any) -> Result:
    """``P.solve`` without its warning, for callers that raise instead."""
    return P._view.job(d, changes).result()
