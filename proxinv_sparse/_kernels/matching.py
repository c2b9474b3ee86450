"""Match rows to columns. SciPy's `structural_rank` can take exponential time, and holds the GIL meanwhile."""

import numpy as np
from numpy import ndarray

from .jit import kernel


@kernel
def maximum_matching(starts: ndarray, columns: ndarray, width: int) -> ndarray:
    """The row that is matched to each column, or -1, by Pothen and Fan's search."""
    size = starts.size - 1
    owner, seen_in = np.full(width, -1), np.full(width, -1)  # of each column
    unmatched, path, tried = np.arange(size), np.empty(size, np.int64), np.empty(size, np.int64)
    via, looked = np.empty(size, np.int64), np.zeros(size, np.int64)
    left, phase = size, 0
    while left:
        still = 0
        for root in unmatched[:left]:
            depth, free = 0, -1
            path[0], tried[0] = root, 0
            while depth >= 0 and free < 0:
                row = path[depth]
                first, length = starts[row], starts[row + 1] - starts[row]
                while looked[row] < length and free < 0:
                    if owner[columns[first + looked[row]]] < 0:
                        free = via[depth] = columns[first + looked[row]]
                    looked[row] += 1
                if free >= 0:
                    break
                if tried[depth] == length:
                    depth -= 1
                    continue
                # Turning round in each phase keeps the search from taking the same long way every time.
                column = columns[first + (length - 1 - tried[depth] if phase % 2 else tried[depth])]
                tried[depth] += 1
                if seen_in[column] != phase:
                    seen_in[column], via[depth] = phase, column
                    depth += 1
                    path[depth], tried[depth] = owner[column], 0
            for level in range(depth + 1):
                owner[via[level]] = path[level]
            if free < 0:
                unmatched[still] = root
                still += 1
        if still == left:
            break
        left, phase = still, phase + 1
    return owner
