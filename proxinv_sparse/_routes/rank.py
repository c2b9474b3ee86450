"""Which singular values count as zero."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from .._algebra.matrix import without_zeros
from .._algebra.operator import Operator
from .._algebra.status import SCALING_CHANGES_RANK, Failure

ROUNDING_CUT = 1e-14
# A vector that is null only through bad scaling is far from null once the scaling is undone.
_STILL_NULL = 1e-9
# Units this far apart push a saddle point's singular values under the cut, where true null vectors hide them.
_WIDEST_UNITS = 1e10


@dataclass(frozen=True)
class RankRule:
    norm: float
    relative: float
    #: The caller set the cut. It then applies to M as it stands, however that is scaled.
    explicit: bool

    @classmethod
    def of(cls, operator: Operator, rcond: float | None) -> "RankRule":
        if rcond is None:
            return cls(operator.norm, ROUNDING_CUT, explicit=False)
        return cls(operator.power_norm(rounds=200, settled=1e-4), rcond, explicit=True)

    @property
    def cut(self) -> float:
        """Singular values that are kept must be shown to lie above this."""
        return self.relative * self.norm

    @property
    def relative_null(self) -> float:
        """Those that are dropped must lie below this. Our own cut is vague, so it has a margin."""
        return self.relative if self.explicit else self.relative / 3

    @property
    def null(self) -> float:
        return self.relative_null * self.norm

    def doubt_about(
        self, operator: Operator, null_vectors: ndarray, smallest: float = np.inf
    ) -> Failure | None:
        """Whether evening out the rows, the columns or both would change a deficient rank."""
        if self.explicit:
            return None
        space = operator.space
        rows, columns = without_zeros(operator.row_sizes), without_zeros(operator.adjoint.row_sizes)
        if columns.min() < 10 * ROUNDING_CUT * columns.max() or smallest <= self.cut:
            return SCALING_CHANGES_RANK
        image = operator.apply(null_vectors)
        by_rows = space.norms(image / rows[:, None]) > _STILL_NULL * space.norms(null_vectors)
        by_columns = space.norms(image) > _STILL_NULL * space.norms(null_vectors * columns[:, None])
        if operator.entries is not None and operator.semidefinite_diagonal is None:
            left, right = operator.entries.equilibration
            by_rows |= left.max() / left.min() * right.max() / right.min() > _WIDEST_UNITS
        return SCALING_CHANGES_RANK if (by_rows | by_columns).any() else None
