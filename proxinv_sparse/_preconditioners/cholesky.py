"""A sparse factor of a definite matrix."""

from collections.abc import Iterator

from .._algebra.matrix import Matrix
from .._algebra.power import Map
from .._algebra.status import NotSemidefinite, Unstable
from .._factors.backend import Backend, Pattern, Symmetry
from .._factors.elimination import Elimination
from .._runtime.budget import Budget
from .._runtime.lazy import lazy
from .preconditioner import Preconditioner, Prepared, Work, made_definite

# The share of the diagonal that keeps the pivots of a singular matrix positive.
_MARGIN = 1e-12
_ITERATIONS = 5


class Cholesky(Preconditioner):
    inner, words = "direct", "a sparse factor"

    @lazy
    def _elimination(self) -> Elimination:
        return _elimination_of(self.A)

    def works(self, budget: Budget) -> Iterator[Work]:
        for cost in self._elimination.costs(budget):
            yield Work(cost.factor_seconds, cost.solve_seconds, _ITERATIONS, cost.is_final)

    def build(self, shift: float, budget: Budget) -> Prepared:
        return Prepared.of_map(
            definite_inverse(made_definite(self.A, shift, _MARGIN), budget, self._elimination)
        )


def _elimination_of(A: Matrix) -> Elimination:
    pattern = Pattern(A, Symmetry.HERMITIAN, True)
    return Elimination(lambda: pattern, A.shape[0], A.csr.nnz)


def definite_inverse(A: Matrix, budget: Budget, elimination: Elimination | None = None) -> Map:
    """A⁻¹ for a Hermitian A. Raises `NotSemidefinite` if A is not positive definite."""
    if not A.diagonal.real.min() > 0:
        raise NotSemidefinite
    scales = A.diagonal.real**-0.5

    def inverse(backend: Backend) -> Map:
        try:
            factor = backend.factor(A.rescaled(scales, scales), None, budget)
        except Unstable:
            raise NotSemidefinite from None
        if factor.indefinite and not backend.pivots:
            raise NotSemidefinite
        return lambda B: factor.solve(B, False, (scales, scales))

    return (elimination or _elimination_of(A)).first_stable(inverse, budget)
