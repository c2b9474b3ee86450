"""One V-cycle of algebraic multigrid."""

from collections.abc import Iterator

import numpy as np

from .._runtime.budget import Budget
from .multigrid.classical import is_like_a_plane_grid, leak, ruge_stuben_hierarchy
from .multigrid.hierarchy import build_hierarchy
from .preconditioner import Preconditioner, Prepared, Work, made_definite, product_seconds

# The share of the diagonal that keeps the coarse levels of a singular matrix definite.
_MARGIN = 1e-11
_PRODUCTS_IN_A_CYCLE = 5
_ITERATIONS, _ITERATIONS_ON_A_SYSTEM = 17, 30
# Ruge-Stüben takes two to three times as long to set up as aggregation, which so many columns repay.
_MANY_COLUMNS = 64
# Diffusion's rows sum to under this share of the diagonal. With more mass, aggregation is as quick.
_LEAK = 0.01


class Multigrid(Preconditioner):
    inner, words = "amg", "multigrid"
    many_columns = _MANY_COLUMNS

    def works(self, budget: Budget) -> Iterator[Work]:
        A = self.A
        # Couplings that far outweigh the diagonal, as in elasticity, mean a search for rigid motions.
        hard = self.near_null_space is None and A.absolute_sum > 3 * np.sum(A.diagonal.real)
        iterations = _ITERATIONS_ON_A_SYSTEM if hard else _ITERATIONS
        set_up = 5e-3 + (5e-7 if hard else 1.5e-7) * A.csr.nnz
        yield Work(set_up, _PRODUCTS_IN_A_CYCLE * product_seconds(A), iterations)

    def build(self, shift: float, budget: Budget) -> Prepared:
        A = made_definite(self.A, shift, _MARGIN).csr
        classical = ruge_stuben_hierarchy(A, budget) if self._repays_classical_coarsening() else None
        self.words = "multigrid by PyAMG's Ruge-Stüben" if classical else Multigrid.words
        hierarchy = classical or build_hierarchy(A, self.near_null_space, budget)
        return Prepared(lambda shift, budget: hierarchy.cycle())

    def _repays_classical_coarsening(self) -> bool:
        """It interpolates only the constant."""
        if self.columns < _MANY_COLUMNS or self.near_null_space is not None:
            return False
        return is_like_a_plane_grid(self.A) and leak(self.A, axis=1) < _LEAK
