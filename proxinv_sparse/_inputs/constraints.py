"""Check equality constraints and their targets, and bring them into the solver's units."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._algebra import blocks
from .._algebra.matrix import Matrix
from . import arrays, matrices
from .matrices import Scaled
from .vocabulary import Settings

# These are about the singular values, the steps or the norms of M alone.
_NOT_COVERED = "mass", "rcond", "noise", "gtol", "xtol", "preconditioner", "null_space", "near_null_space"


def checked_constraints(name: str, given: Any) -> sp.csr_array:
    """A vector is a single constraint."""
    if matrices.is_operator(given):
        raise TypeError(f"{name} must be a sparse or dense matrix, not an operator")
    if not (sp.issparse(given) and given.ndim == 2) and (given := arrays.dense(name, given)).ndim == 1:
        given = given[None]
    return arrays.compressed(name, given)


def checked_targets(name: str, given: Any) -> ndarray:
    return np.atleast_1d(arrays.dense(name, given))


def require_meaning(settings: Settings) -> None:
    constraints, targets = settings.constraints, settings.targets
    if constraints is None:
        if targets is not None:
            raise ValueError("targets needs constraints")
        return
    given = [name for name in _NOT_COVERED if getattr(settings, name) is not None]
    if given := given + ["damp='gcv'"] * (settings.damp == "gcv"):
        raise ValueError(f"constraints cannot be combined with {given[0]}")
    if targets is not None and (targets.ndim > 2 or len(targets) != constraints.shape[0]):
        count = constraints.shape[0]
        raise ValueError(
            f"targets has shape {targets.shape}, but constraints has shape {constraints.shape}: "
            f"targets must have shape ({count},) or ({count}, k)"
        )


@dataclass(frozen=True)
class Constraints:
    matrix: Matrix  #: each row of the caller's, over the power of two that brings its entries near 1
    exponents: ndarray  #: of those powers

    @classmethod
    def of(cls, given: sp.csr_array, M: Scaled, penalty: Scaled | None) -> Self:
        shape = M.operator.shape
        if given.shape[1] != shape[1]:
            raise ValueError(
                f"constraints has shape {given.shape}, but M has shape {shape}: "
                f"constraints must have shape (k, {shape[1]})"
            )
        if any(part and part.operator.entries is None for part in (M, penalty)):
            raise TypeError("constraints needs the entries of M and of any penalty, not an operator")
        if given.dtype.kind == "c" and M.operator.dtype.kind != "c":
            raise TypeError("constraints is complex, but M is real; give M a complex type too")
        matrix = Matrix(given)
        exponents = np.frexp(matrix.row_sizes)[1].astype(int)
        values = blocks.times_power_of_two(given.data[None], -np.repeat(exponents, np.diff(given.indptr)))
        return cls(matrix.with_values(values[0]), exponents)

    def as_data(self, targets: ndarray, M: Scaled) -> ndarray:
        """Targets in the units that d has beside M, so that both can be scaled as one block."""
        data = blocks.times_power_of_two(np.ascontiguousarray(targets.T), M.exponent - self.exponents).T
        if not np.isfinite(data).all():
            raise ValueError("targets dwarfs M and constraints by more than double precision spans")
        return M.sign * data
