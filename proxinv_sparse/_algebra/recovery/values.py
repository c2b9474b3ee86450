"""Read the values on a known pattern, just as products with unit vectors would give them.

Columns that share no row get one colour, and one product reads them all (Curtis, Powell and Reid).
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ..._kernels import peeling
from ..._runtime.budget import Budget
from .. import blocks
from ..matrix_free import MatrixFree
from ..status import TOO_SLOW, RouteFailed
from .glance import require_room
from .pattern import images_of

# The colours that one sweep gives out, and about how many a pattern takes for each entry of its longest row.
_COLOURS_IN_A_SWEEP, _COLOURS_PER_ENTRY = 64, 1.5


def long_rows(pattern: sp.coo_array) -> ndarray:
    """Those that cost fewer products to fetch one by one than they would add colours."""
    lengths = np.bincount(pattern.row, minlength=pattern.shape[0])
    counts = np.bincount(lengths)
    costs = _COLOURS_PER_ENTRY * np.arange(counts.size) + (lengths.size - np.cumsum(counts))
    return np.flatnonzero(lengths > costs.argmin())


def without_rows(entries: sp.coo_array, rows: ndarray) -> sp.coo_array:
    if not rows.size:
        return entries
    kept = ~np.isin(entries.row, rows)
    return sp.coo_array((entries.data[kept], (entries.row[kept], entries.col[kept])), shape=entries.shape)


def colours_of(pattern: sp.csc_array, most: float, budget: Budget) -> ndarray:
    colours, first = np.full(pattern.shape[1], -1), 0
    while first < most and colours.min() < 0:
        budget.check()
        peeling.colour(pattern.indptr, pattern.indices, colours, first, np.zeros(pattern.shape[0], np.uint64))
        first += _COLOURS_IN_A_SWEEP
    return colours


def read_values(operator: MatrixFree, pattern: sp.csc_array, most_products: float, budget: Budget) -> ndarray:
    """Overwrite the values of `pattern`. Returns which rows showed anything outside it."""
    colours = colours_of(pattern, most_products, budget)
    if colours.min() < 0:
        raise RouteFailed(TOO_SLOW)
    # Signs round nothing, and keep a faint dense part from adding up.
    signs = blocks.generator("signs").choice([-1.0, 1.0], colours.size).astype(operator.dtype)
    vectors = (signs * (colours == colour) for colour in range(colours.max() + 1))
    stray, columns = np.zeros(pattern.shape[0], bool), (pattern.indptr, pattern.indices, pattern.data)
    for colour, image in enumerate(images_of(operator, vectors, budget)):
        peeling.read_off(columns, np.flatnonzero(colours == colour), signs, image, stray)
    return stray


def columns_of(operator: MatrixFree, wanted: ndarray, least: float, budget: Budget) -> sp.csc_array:
    """The operator with only the columns that are `wanted`, in order, and only the entries above `least`."""

    def units() -> Iterator[ndarray]:
        for j in wanted:
            yield np.eye(1, operator.shape[1], j, operator.dtype)[0]

    rows, values = [np.empty(0, np.intp)], [np.empty(0, operator.dtype)]
    lengths, held, checked = np.zeros(operator.shape[1] + 1, np.intp), 0, 2**16
    for j, image in zip(wanted, images_of(operator, units(), budget), strict=True):
        rows.append(np.flatnonzero(abs(image) > least))
        values.append(image[rows[-1]])
        lengths[j + 1] = rows[-1].size
        if (held := held + rows[-1].size) > checked:
            require_room(checked := 5 * held // 4, operator.shape)
    return sp.csc_array(
        (np.concatenate(values), np.concatenate(rows), lengths.cumsum()), shape=operator.shape
    )
