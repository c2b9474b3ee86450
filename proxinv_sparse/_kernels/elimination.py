"""Count the fill of a minimum-degree elimination, on a graph held as a square of bits."""

from typing import Any

import numpy as np
from numba import types
from numpy import ndarray

from .jit import strict_kernel
from .lanes import intrinsic_for


@intrinsic_for(lambda word: (int(word) % 2**64).bit_count())
def _bits_in(_: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, signature, args: builder.ctpop(args[0])


@strict_kernel
def minimum_degree_fill(
    starts: ndarray, columns: ndarray, offset: int, graph: ndarray, degrees: ndarray
) -> tuple[float, float]:
    """The sums of the pivots' degrees and of their squares. Row i is joined to node `offset` + j.

    `graph` and `degrees` come zeroed, with a row for each node. A node counts as its own neighbour.
    """
    size, words = graph.shape
    for i in range(starts.size - 1):
        for k in range(starts[i], starts[i + 1]):
            j = offset + np.int64(columns[k])
            for a, b in ((i, j), (j, i), (i, i), (j, j)):
                degrees[a] += (graph[a, b >> 6] & (np.int64(1) << (b & 63))) == 0
                graph[a, b >> 6] |= np.int64(1) << (b & 63)
    entries = squares = 0.0
    left, limit = 0, 2
    for node in range(size):
        left += degrees[node] > 0
    while 3 * limit < left:  # beyond that, the rest is as good as dense
        limit += 1 + limit // 8
        for pivot in range(size):
            degree = degrees[pivot]
            if not 0 < degree <= limit:
                continue
            for word in range(words):
                bits = graph[pivot, word]
                while bits:
                    node = 64 * word + _bits_in((bits & -bits) - 1)
                    bits &= bits - 1
                    if node != pivot:
                        count = 0
                        for at in range(words):
                            graph[node, at] |= graph[pivot, at]
                            count += _bits_in(graph[node, at])
                        graph[node, pivot >> 6] ^= np.int64(1) << (pivot & 63)
                        degrees[node] = count - 1
            degrees[pivot], left = 0, left - 1
            entries, squares = entries + degree, squares + degree * degree
    return entries + left**2 / 2, squares + left**3 / 3
