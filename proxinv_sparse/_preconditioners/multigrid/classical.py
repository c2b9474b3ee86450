"""Coarsening by PyAMG, which splits the unknowns into coarse and fine ones where aggregation merges them.

That saves iterations, but takes longer to set up and makes denser levels. So it pays only for many columns,
on a matrix as sparse as a plane grid's. PyAMG is imported on first use. These of its functions draw no random
numbers, and are called a level at a time so that the budget is checked between them.
"""

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ..._algebra.matrix import Matrix, as_matrix, without_zeros
from ..._algebra.sparse_blocks import Blocks
from ..._runtime.budget import Budget
from .coarsest import Coarsest
from .galerkin import galerkin_product
from .vcycle import Hierarchy, Level

# A cell of a plane grid has four neighbours. Entries under the second share of the diagonal do not count.
_PLANE_ROW, _NEGLIGIBLE = 5, 1e-10
# A coupling is strong above this share of its row's strongest.
_STRONG = 0.25


def leak(A: Matrix, axis: int) -> float:
    """The median sum along this axis, over the diagonal entry. It is near zero where A conserves."""
    return float(np.median(abs(A.csr.sum(axis) / without_zeros(abs(A.diagonal)))))


def is_like_a_plane_grid(A: Matrix) -> bool:
    """Whether A is real, with short rows on a mesh. The coarse levels of a network would fill in."""
    if A.dtype.kind == "c" or A.csr.indices.itemsize > 4:
        return False
    least = _NEGLIGIBLE * np.repeat(abs(A.diagonal), np.diff(A.csr.indptr))
    return int(np.count_nonzero(abs(A.csr.data) > least)) <= _PLANE_ROW * A.shape[0] and A.walk.is_mesh


def ruge_stuben_hierarchy(A: sp.csr_array, budget: Budget) -> Hierarchy | None:
    """For a positive definite A. None if A needs no levels, or one of them does not split."""
    from pyamg.classical.interpolate import classical_interpolation

    finest, levels = A.nnz, []
    while (coarsest := Coarsest.if_cheap(Blocks.of(A), finest)) is None:
        budget.check()
        if (split := _split(A)) is None:
            return None
        P = classical_interpolation(A, *split)
        if not np.isfinite(P.data).all():
            return None
        levels.append(Level.of(A).above(P))
        A = as_matrix(galerkin_product(Blocks.of(A), Blocks.of(P), budget).tocsr()).csr
    return Hierarchy(levels, coarsest, single=True) if levels else None


def _split(A: sp.csr_array) -> tuple[sp.csr_array, ndarray] | None:
    """The strong couplings, and 1 for each coarse unknown. None if all unknowns are of one kind."""
    from pyamg.classical.split import RS
    from pyamg.strength import classical_strength_of_connection

    strong = classical_strength_of_connection(A, theta=_STRONG, norm="min")
    # Without the second pass, rough coefficients take ten times the iterations.
    is_coarse = RS(strong, second_pass=True)
    return (strong, is_coarse) if 0 < is_coarse.sum() < is_coarse.size else None
