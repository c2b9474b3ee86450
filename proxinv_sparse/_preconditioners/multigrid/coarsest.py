"""The exact solve on the coarsest level, by Cholesky's factor in reverse Cuthill-McKee order.

Slender and flat bodies have narrow envelopes, so their coarsening stops early, before it loses bending.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..._algebra.matrix import kernel_rows
from ..._algebra.sparse_blocks import Blocks
from ..._algebra.status import NotSemidefinite
from ..._kernels import envelope
from ..._kernels.lanes import lane_groups
from ..._kernels.sharing import PART

# This share of the diagonal is added, so that rounding in a nearly singular matrix cannot blow up.
_SHIFT = 1e-13
# A pivot further below zero, relative to its diagonal entry, is not rounding.
_NEGATIVE = -1e-6
# A squared pivot below this share of its diagonal entry may belong to a null vector, lifted by the margin.
_TINY_PIVOT = 1e-7
# Without a margin, a squared pivot below this share is the shift and rounding alone.
_CANCELLED = 1e-9
# Any matrix of so few unknowns is factored.
_SMALL = 64
# Limits on a cheap factor, as multiples of the finest matrix's entries: the blocks of the level, the entries
# of its factor, and the multiplications that make it.
_ORDERED, _STORED, _PRODUCTS = 0.1, 0.4, 30
# The limit on entries for a large scalar matrix. It gains little by stopping early, and only one thread
# can solve with the factor.
_STORED_IF_SHARED = 0.1


@dataclass(frozen=True)
class Coarsest:
    order: ndarray
    ends: ndarray
    factor: ndarray
    inverse_pivots: ndarray
    roots: ndarray  #: of the diagonal, with 1 for 0

    @classmethod
    def if_cheap(cls, A: Blocks, finest_entries: float) -> "Coarsest | None":
        side, count = A.values.shape[1], A.row_count
        stored = _STORED_IF_SHARED if side == 1 and finest_entries > 8 * PART else _STORED
        if count * side <= _SMALL:
            order, widths = np.arange(count), np.arange(count)
        elif A.columns.size > _ORDERED * finest_entries or A.values.size > 2 * stored * finest_entries:
            return None
        else:
            pattern = A.with_entries(np.empty(A.columns.size, bool))
            order = reverse_cuthill_mckee(pattern, symmetric_mode=True).astype(np.int64)
            places = np.argsort(order)
            first = places.copy()
            np.minimum.at(first, np.repeat(np.arange(count), np.diff(pattern.indptr)), places[A.columns])
            widths = (places - first)[order]
        order, widths = ((part[:, None] * side + np.arange(side)).ravel() for part in (order, widths))
        ends, products = np.append(0, np.cumsum(widths)), np.square(widths, dtype=float).sum() / 2
        if order.size > _SMALL and max(ends[-1] / stored, products / _PRODUCTS) > finest_entries:
            return None
        factor, inverse_pivots = np.zeros(ends[-1], A.values.dtype), np.empty(order.size)
        csr = A.tocsr()
        if envelope.factorize(kernel_rows(csr), order, _SHIFT, ends, factor, inverse_pivots) < _NEGATIVE:
            raise NotSemidefinite
        diagonal = csr.diagonal().real
        return cls(order, ends, factor, inverse_pivots, np.sqrt(np.where(diagonal > 0, diagonal, 1)))

    @property
    def is_nearly_singular(self) -> bool:
        return bool((self.inverse_pivots * self.roots[self.order]).max() ** 2 * _TINY_PIVOT > 1)

    def tied_down(self) -> "Coarsest":
        """With its diagonal entry for each pivot that has cancelled, so as not to magnify null vectors."""
        inverse_roots = 1 / self.roots[self.order]
        is_null = (self.inverse_pivots / inverse_roots) ** 2 * _CANCELLED > 1
        return replace(self, inverse_pivots=np.where(is_null, inverse_roots, self.inverse_pivots))

    def solve(self, B: ndarray, out: ndarray) -> None:
        X = B.take(self.order, axis=0)
        for lanes in lane_groups(X.shape[1]):
            envelope.solve(self.ends, self.factor, self.inverse_pivots, X, lanes)
        out[self.order] = X
