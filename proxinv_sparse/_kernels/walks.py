"""Walks that give each unknown a sign or a weight from those of its neighbours."""

import numpy as np
from numpy import ndarray

from .jit import in_place_kernel
from .rows import Rows

# Beside the size of a row: an entry that may be all rounding, and a gap that multigrid does not mind.
_FAINT, _LOPSIDED = 1e-9, 1e-4


@in_place_kernel
def signed_components(
    M: Rows, transposed: Rows, labels: ndarray, signs: ndarray, queue: ndarray, is_done: ndarray
) -> None:
    """Label the columns that rows join, and sign them so that a row with two of them tends to cancel.

    Those that are labelled -1 on entry are walked, and any others are passed over. `is_done` is for rows.
    """
    count = 0
    for root in range(labels.size):
        if labels[root] != -1:
            continue
        labels[root], signs[root], queue[0], head, tail = count, 1.0, root, 0, 1
        while head < tail:
            j, head = queue[head], head + 1
            for k in range(transposed[0][j], transposed[0][j + 1]):
                row, term = transposed[1][k], transposed[2][k].real * signs[j]
                if is_done[row]:
                    continue
                is_done[row] = True
                for m in range(M[0][row], M[0][row + 1]):
                    i = M[1][m]
                    if labels[i] == -1:
                        labels[i], signs[i] = count, -1.0 if term * M[2][m].real > 0 else 1.0
                        queue[tail], tail = i, tail + 1
        count += 1


@in_place_kernel
def balancing_weights(pairs: Rows, sizes: ndarray, weights: ndarray, queue: ndarray) -> bool:
    """Real w with wᵢ mᵢⱼ = wⱼ mⱼᵢ, or nearly, if there are any. `weights` starts as zeros.

    Entry (i, j) of `pairs` has mᵢⱼ for its real part and mⱼᵢ for its imaginary part. `sizes` are those of the
    rows, and the first row of each component gives its sign to its weight.
    """
    starts, columns, values = pairs
    for root in range(weights.size):
        if weights[root]:
            continue
        weights[root], queue[0], head, tail = -1.0 if sizes[root] < 0 else 1.0, root, 0, 1
        while head < tail:
            i, head = queue[head], head + 1
            for k in range(starts[i], starts[i + 1]):
                j, there, back = columns[k], values[k].real, values[k].imag
                if weights[j]:
                    size = abs(weights[i] * sizes[i]) ** 0.5 * abs(weights[j] * sizes[j]) ** 0.5
                    if not abs(weights[i] * there - weights[j] * back) <= _LOPSIDED * size:
                        return False
                elif abs(there) > _FAINT * abs(sizes[i]) or abs(back) > _FAINT * abs(sizes[j]):
                    weights[j], queue[tail], tail = weights[i] * there / back, j, tail + 1
                    if not 0 < abs(weights[j]) < np.inf:
                        return False
    return True
