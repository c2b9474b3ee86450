"""Multigrid for an unsymmetric matrix that conserves what it carries: convection, or a Markov generator.

Both ways to coarsen keep the coarse levels upwind, which smoothed aggregation would not. PyAMG's AIR needs
few iterations however fine the grid. Plain aggregation needs more, but is quick to set up on any mesh.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from .._algebra.matrix import Matrix, as_matrix
from .._algebra.sparse_blocks import Blocks
from .._runtime.budget import Budget
from .._runtime.lazy import lazy
from .incomplete import IncompleteLU
from .multigrid.aggregates import Aggregates
from .multigrid.classical import air_transfers, is_like_a_plane_grid, leak
from .multigrid.sawtooth import Coarsening, Sawtooth
from .preconditioner import UNSUITED, Preconditioner, Prepared, Work, product_seconds

#: Gives a level's restriction and prolongation, if it finds any.
_Coarsen = Callable[[Matrix], tuple[sp.csr_array, sp.csr_array] | None]

# An edge is weak below this share of a node's strongest.
_WEAK = 0.3
# Coarsening ends at so many unknowns, or before a level that would keep this share of them.
_COARSEST, _STALLED = 500, 0.8
# Rows or columns conserve if half of their sums are under this share of the diagonal.
_LEAK = 0.05
_ITERATIONS, _PER_LEVEL, _SECONDS_PER_ENTRY = 20, 0.25, 5e-8
# The coarse levels add about half to the work of the finest.
_ALL_LEVELS = 1.5
# AIR takes five times as long to set up, which so many columns repay.
_MANY_COLUMNS = 8


class TransportMultigrid(Preconditioner):
    inner, words = "amg", "multigrid on incomplete factors"
    many_columns = _MANY_COLUMNS

    @classmethod
    def suits(cls, matrix: Matrix) -> bool:
        if matrix.dtype.kind == "c" or matrix.is_hermitian or matrix.shape[0] <= _COARSEST:
            return False
        # The coarse levels of a network fill in.
        return matrix.walk.is_mesh and bool(matrix.diagonal.min() > 0 or matrix.diagonal.max() < 0)

    def works(self, budget: Budget) -> Iterator[Work]:
        A = self.A
        (alone,) = IncompleteLU(A).works(budget)
        iterations = _ITERATIONS + _PER_LEVEL * A.walk.depth
        yield Work(alone.set_up_seconds, 0.0, iterations, is_final=False)
        if not min(self._leaks) < _LEAK:
            yield UNSUITED
            return
        set_up = _ALL_LEVELS * alone.set_up_seconds + _SECONDS_PER_ENTRY * A.csr.nnz
        yield Work(set_up, _ALL_LEVELS * (alone.application_seconds + product_seconds(A)), iterations)

    def build(self, shift: float, budget: Budget) -> Prepared:
        by_air = self._repays_air
        self.words = "multigrid by PyAMG's AIR on incomplete factors" if by_air else TransportMultigrid.words
        # AIR interpolates the constant, which is nearly null only on the side that conserves.
        of_adjoint = by_air and self._leaks[0] < self._leaks[1]
        cycle = _cycle(self.A.oriented(of_adjoint), air_transfers if by_air else _plain_aggregation, budget)
        return Prepared(lambda shift, budget: cycle.adjoint if of_adjoint else cycle)

    def build_adjoint(self, forward: Prepared, budget: Budget) -> Prepared:
        cycle = forward.application(0.0, budget)
        assert isinstance(cycle, Sawtooth)
        return Prepared(lambda shift, budget: cycle.adjoint)

    @lazy
    def _leaks(self) -> list[float]:
        """Of the columns, and of the rows."""
        return [leak(self.A, axis) for axis in (0, 1)]

    @property
    def _repays_air(self) -> bool:
        return self.columns >= _MANY_COLUMNS and is_like_a_plane_grid(self.A)


def _cycle(finest: Matrix, coarsen: _Coarsen, budget: Budget) -> Sawtooth:
    A, steps = finest, []
    while A.shape[0] > _COARSEST and (transfers := coarsen(A)):
        budget.check()
        R, P = transfers
        if not 0 < R.shape[0] < _STALLED * A.shape[0]:
            break
        steps.append(Coarsening.of(A, R, P, R @ A.csr @ P))
        A = steps[-1].coarse
    return Sawtooth.of(finest, steps, budget)


def _plain_aggregation(A: Matrix) -> tuple[sp.csr_array, sp.csr_array]:
    """The sums over the aggregates of A + Aᵀ, and their transpose."""
    symmetric = as_matrix((A.csr + A.csr.T) * np.sign(A.diagonal.sum()))
    found = Aggregates.of(Blocks.of(symmetric.csr), _WEAK)
    members = np.flatnonzero(found.labels >= 0)
    R = sp.csr_array((np.ones(members.size), (found.labels[members], members)), (found.count, A.shape[0]))
    return R, R.T.tocsr()
