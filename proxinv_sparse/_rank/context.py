"""What the search for the rank is told about the matrix that a solver steps on."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from .._algebra.margins import ROUNDING_CUT, STILL_NULL
from .._algebra.matrix import without_zeros
from .._algebra.operator import Operator
from .._algebra.status import SCALING_CHANGES_RANK, Failure
from .is_null import Cut, block_is_null
from .scaling import Scaling, spread_of

# A vector that was found in norms has errors that keep it from being more null than this in other units.
_NULL_IN_OTHER_UNITS = 1e-12
# In a random null vector, true ones mask a false one whose unit is smaller by more than this.
_MASKING_SPREAD = 1e4


@dataclass(frozen=True)
class Context:
    operator: Operator  #: square or tall, so that a null vector means a deficient rank
    cut: Cut
    scaling: Scaling | None  #: unless it has no entries
    candidates: tuple[ndarray | None, ...] = ()  #: for null vectors; they are tested before use
    sigma_min: float = 0.0  #: known in advance to be at most σ
    units: Scaling | None = None  #: that brought the caller's matrix to `operator`
    has_sharp_bound: bool = False  #: `sigma_min` is known to suffice, however small it is

    def constant(self, adjoint: bool = False) -> ndarray:
        """In the caller's units."""
        if self.units is None:
            return np.ones(self.operator.held_shape[not adjoint])
        return 1 / self.units.oriented(adjoint).columns

    def doubt_about(self, V: ndarray, U: ndarray | None = None, floor: float = 0.0) -> Failure | None:
        """Whether vectors that are null in norm fail the test that has no units.

        U is a left basis and V then a right one, and `floor` is the effect of their errors on UᴴM V.
        """
        operator, space = self.operator, self.operator.space
        if self.cut.is_given or not V.shape[1]:
            return None
        if self.scaling is None:
            return self._doubt_from_products(V)
        if U is not None and not block_is_null(operator, U, V, floor):
            return SCALING_CHANGES_RANK
        if self.scaling.spread == 1:
            return None
        rows, columns = self.scaling.rows[:, None], self.scaling.columns[:, None]
        scaled = space.qr(V / columns)[0]
        image = rows * operator.apply(np.ascontiguousarray(columns * scaled))
        return SCALING_CHANGES_RANK if space.norm(image) > _NULL_IN_OTHER_UNITS else None

    def doubt_about_samples(self, Z: ndarray) -> Failure | None:
        """The same for random null vectors, which need not span the null space."""
        scaling = self.scaling
        if scaling and not self.cut.is_given and spread_of(scaling.columns, scaling.space) > _MASKING_SPREAD:
            return SCALING_CHANGES_RANK
        return self.doubt_about(Z)

    def _doubt_from_products(self, V: ndarray) -> Failure | None:
        """Whether evening out an operator's rows or its columns would raise the rank."""
        operator, space = self.operator, self.operator.space
        rows, columns = (without_zeros(side.row_sizes, space) for side in (operator, operator.adjoint))
        norms, image = space.norms, operator.apply(np.ascontiguousarray(V))
        by_rows = norms(image / rows[:, None]) > STILL_NULL * norms(np.ascontiguousarray(V))
        by_columns = norms(image) > STILL_NULL * norms(V * columns[:, None])
        faint = space.least(columns) < 10 * ROUNDING_CUT * space.largest(columns)
        return SCALING_CHANGES_RANK if faint or (by_rows | by_columns).any() else None
