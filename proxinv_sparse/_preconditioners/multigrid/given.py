"""An approximate inverse from levels that the caller built with PyAMG. The smoothers are ours."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ..._algebra.matrix import Matrix, as_matrix
from ..._algebra.matrix_free import MatrixFree, Product, Traits
from ..._algebra.sparse_blocks import Blocks
from ..._algebra.status import NotSemidefinite
from ..._runtime.budget import Budget
from ..preconditioner import Application
from .coarsest import Coarsest
from .galerkin import galerkin_product
from .sawtooth import Coarsening, Sawtooth, tied_down
from .vcycle import Hierarchy, Level


class GivenLevel(NamedTuple):
    """A level below the finest, with its transfers from and to the one above."""

    R: sp.csr_array
    P: sp.csr_array
    A: sp.csr_array


class GivenCycle(MatrixFree):
    words = "the caller's PyAMG hierarchy"


def cycle_of(A: Matrix, levels: Sequence[GivenLevel]) -> GivenCycle:
    """It is Hermitian and definite if A is semidefinite. All matrices are in the field of A."""
    if hierarchy := _definite_hierarchy(A, levels):
        forward = backward = _shared_by_threads(hierarchy.cycle, A.dtype)
    else:
        steps: list[Coarsening] = []
        for level in levels:
            steps.append(Coarsening.of(steps[-1].coarse if steps else A, *level))
        cycle = Sawtooth.of(A, steps, Budget())
        forward = _shared_by_threads(lambda: cycle, A.dtype)
        backward = _shared_by_threads(lambda: cycle.adjoint, A.dtype)
    is_definite = hierarchy is not None
    traits = Traits(may_be_semidefinite=is_definite, is_hermitian=is_definite, takes_blocks=True)
    return GivenCycle(A.shape, A.dtype, forward, backward, traits)


def _definite_hierarchy(A: Matrix, given: Sequence[GivenLevel]) -> Hierarchy | None:
    """None if A is not semidefinite. The coarse matrices are formed anew, as PᴴA P."""
    if A.semidefinite_diagonal is None:
        return None
    finest, levels = A.csr.nnz, []
    try:
        while not (coarsest := Coarsest.if_cheap(Blocks.of(A.csr), finest if given else np.inf)):
            (R, P, _), *given = given
            # One transfer must serve both ways, and in AIR the restriction is the accurate one.
            P = P if P.nnz >= R.nnz else as_matrix(R.conj().T).csr
            levels.append(Level.of(A.csr).above(P))
            coarse = galerkin_product(Blocks.of(A.csr), Blocks.of(P), Budget()).tocsr()
            A = tied_down(coarse, A, P.T, P)
        return Hierarchy(levels, coarsest.tied_down())
    except NotSemidefinite:
        return None


def _shared_by_threads(new_cycle: Callable[[], Application], dtype: np.dtype) -> Product:
    """Each call borrows a cycle that no other is using, since a cycle may have work blocks."""
    idle: list[Application] = []

    def apply(B: ndarray) -> ndarray:
        if dtype.kind == "c" and B.dtype.kind != "c":
            raise TypeError("preconditioner is complex, but M is real")
        try:
            cycle = idle.pop()
        except IndexError:
            cycle = new_cycle()
        cycle(np.ascontiguousarray(B), out := np.empty(B.shape, B.dtype))
        idle.append(cycle)
        return out

    return apply
