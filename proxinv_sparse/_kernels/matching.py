"""Match rows to columns at the least cost, by shortest augmenting paths (Duff and Koster, 2001).

SciPy's matchings can take exponential time with the GIL held, and its weighted one needs a full rank.
"""

import numpy as np
from numpy import ndarray

from .heap import INDEX_BITS, INDEX_MASK, pop, push
from .jit import in_place_kernel
from .rows import Rows

#: Rows of the table, which has an entry for each column and starts as -1, but for prices of 0.
#: The costs of a row less the prices of their columns are least at its match.
OWNER, PRICE, _OWNERS_COST, _SEEN, _DISTANCE, _FROM, _COST_FROM, _SETTLED = range(8)
ROWS = 8
#: What a column that no path may use is seen by.
_NEVER = INDEX_MASK


@in_place_kernel
def match_cheapest(costs: Rows, partners: ndarray, T: ndarray) -> None:
    """Give each row a free column of cost 0, its own if it can."""
    starts, columns, values = costs
    for is_own in (True, False):
        for i in range(partners.size):
            for k in range(starts[i], starts[i + 1]):
                if partners[i] >= 0:
                    break
                j = columns[k]
                if values[k] == 0 and T[OWNER, j] < 0 and (j == i or not is_own):
                    partners[i], T[OWNER, j], T[_OWNERS_COST, j] = j, i, 0


@in_place_kernel
def augment(costs: Rows, partners: ndarray, T: ndarray, heap: ndarray, root: int, reads: int) -> int:
    """Match the rows from `root` on, until about so many entries were read. Returns where it got."""
    starts, columns, values = costs
    while root < partners.size and reads > 0:
        row, reached, settled, heap[0] = root, 0, 0, 0
        end, shortest = np.int64(-1), INDEX_MASK
        while partners[root] < 0:  # Dijkstra's search, from the root to the nearest free column
            for k in range(starts[row], starts[row + 1]):
                j, reads = np.int64(columns[k]), reads - 1
                distance = reached + values[k] - T[PRICE, j]
                is_nearer = T[_SEEN, j] < root or (T[_SEEN, j] == root and distance < T[_DISTANCE, j])
                if is_nearer and distance < shortest:
                    T[_SEEN, j], T[_DISTANCE, j] = root, distance
                    T[_FROM, j], T[_COST_FROM, j] = row, values[k]
                    if T[OWNER, j] < 0:
                        end, shortest = j, distance
                    else:
                        push(heap, (distance << INDEX_BITS) + j)
            nearest = -1
            while heap[0] and nearest < 0:
                key = pop(heap)
                if T[_DISTANCE, key & INDEX_MASK] == key >> INDEX_BITS < shortest:
                    nearest = key & INDEX_MASK
                elif key >> INDEX_BITS >= shortest:
                    heap[0] = 0
            if nearest < 0:
                break
            T[_SETTLED, settled], settled, row = nearest, settled + 1, T[OWNER, nearest]
            reached = T[_DISTANCE, nearest] + T[PRICE, nearest] - T[_OWNERS_COST, nearest]
        for k in range(settled):
            j = T[_SETTLED, k]
            if end < 0:  # no free column can be reached from these, now or later
                T[_SEEN, j] = _NEVER
            else:
                T[PRICE, j] += T[_DISTANCE, j] - shortest
        while end >= 0:
            row = T[_FROM, end]
            T[OWNER, end], T[_OWNERS_COST, end] = row, T[_COST_FROM, end]
            partners[row], end = end, partners[row]
        root += 1
    return root
