"""Give each row a column of its own, so that the product of the entries where they meet is large."""

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._algebra.matrix import kernel_rows
from .._kernels import matching
from .._runtime.budget import Budget
from .orders import READS_PER_CALL

# Costs are whole steps, this many to a factor of two. Entries that are nearly equal then tie, which ends a
# search early.
_STEPS_PER_BIT = 2


def matched_columns(csr: sp.csr_array, budget: Budget) -> ndarray:
    """The column of each row, or -1. As many rows as can be get one. `csr` stores no zeros."""
    (height, width), lengths = csr.shape, np.diff(csr.indptr)
    bits = np.log2(abs(csr.data))
    peaks = np.maximum.reduceat(bits, csr.indptr[:-1][lengths > 0]) if bits.size else bits
    steps = (_STEPS_PER_BIT * (np.repeat(peaks, lengths[lengths > 0]) - bits)).astype(np.int32)
    costs = *kernel_rows(csr)[:2], steps
    partners, table = np.full(height, -1, np.int32), np.full((matching.ROWS, width), -1, np.int64)
    table[matching.PRICE] = 0
    matching.match_cheapest(costs, partners, table)
    heap, done = np.empty(steps.size + 1, np.int64), 0
    while done < height:
        budget.check()
        done = matching.augment(costs, partners, table, heap, done, READS_PER_CALL)
    return partners
