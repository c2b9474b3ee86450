"""Multigrid for an unsymmetric matrix that conserves what it carries: convection, or a Markov generator.

Aggregates are smoothed on a graph that has the sizes of the couplings and no wind. Their coarse functions are
smooth enough for closed streamlines, and incomplete factors cope with coarse levels that are not upwind.
"""

from collections.abc import Iterator

import scipy.sparse as sp

from .._algebra.matrix import Matrix, as_matrix
from .._algebra.sparse_blocks import Blocks
from .._runtime.budget import Budget
from .incomplete import IncompleteLU
from .multigrid.aggregates import Aggregates
from .multigrid.classical import leak
from .multigrid.sawtooth import Coarsening, Sawtooth
from .preconditioner import UNSUITED, Preconditioner, Prepared, Work, product_seconds

# An edge is weak below this share of a node's strongest.
_WEAK = 0.25
# Interpolation drops weights below this.
_LEAST_WEIGHT = 0.05
# Coarsening ends at so many unknowns, or before a level that would keep this share of them.
_COARSEST, _STALLED = 500, 0.8
# Rows or columns conserve if half of their sums are under this share of the diagonal.
_LEAK = 0.05
_ITERATIONS, _SECONDS_PER_ENTRY = 15, 1e-7
# The coarse levels add about half to the work of the finest.
_ALL_LEVELS = 1.5


class TransportMultigrid(Preconditioner):
    inner, words = "amg", "multigrid on incomplete factors"

    @classmethod
    def suits(cls, matrix: Matrix) -> bool:
        if matrix.dtype.kind == "c" or matrix.is_hermitian or matrix.shape[0] <= _COARSEST:
            return False
        # The coarse levels of a network fill in.
        return matrix.walk.is_mesh and bool(matrix.diagonal.min() > 0 or matrix.diagonal.max() < 0)

    def works(self, budget: Budget) -> Iterator[Work]:
        A = self.A
        (alone,) = IncompleteLU(A).works(budget)
        yield Work(alone.set_up_seconds, 0.0, _ITERATIONS, is_final=False)
        if not min(leak(A, axis) for axis in (0, 1)) < _LEAK:
            yield UNSUITED
            return
        set_up = _ALL_LEVELS * alone.set_up_seconds + _SECONDS_PER_ENTRY * A.csr.nnz
        yield Work(set_up, _ALL_LEVELS * (alone.application_seconds + product_seconds(A)), _ITERATIONS)

    def build(self, shift: float, budget: Budget) -> Prepared:
        cycle = Sawtooth.of(self.A, list(_coarsenings(self.A, budget)), budget)
        return Prepared(lambda shift, budget: cycle)

    def build_adjoint(self, forward: Prepared, budget: Budget) -> Prepared:
        cycle = forward.application(0.0, budget)
        assert isinstance(cycle, Sawtooth)
        return Prepared(lambda shift, budget: cycle.adjoint)


def _coarsenings(A: Matrix, budget: Budget) -> Iterator[Coarsening]:
    while A.shape[0] > _COARSEST:
        budget.check()
        R = (P := _prolongation(A)).T.tocsr()
        if not 0 < R.shape[0] < _STALLED * A.shape[0]:
            return
        yield (step := Coarsening.of(A, R, P, R @ A.csr @ P))
        A = step.coarse


def _prolongation(A: Matrix) -> sp.csr_array:
    """The smoothed aggregates of the Laplacian of the graph |A| + |Aᵀ|."""
    sizes = A.with_values(abs(A.csr.data)).csr
    links = sizes + sizes.T
    laplacian = as_matrix(sp.diags_array(links.sum(axis=1)) - links)
    return Aggregates.of(Blocks.of(laplacian.csr), _WEAK).weights(_LEAST_WEIGHT).tocsr()
