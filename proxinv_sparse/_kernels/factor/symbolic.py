"""Cut the columns of a factor into dense panels, and find the rows of each.

Panel s holds the columns from first[s] on, in the rows rows[starts[s]:starts[s + 1]], which ascend and begin
with its own. Its values begin at offsets[s], row after row.
"""

import numpy as np
from numpy import ndarray

from ..jit import in_place_kernel
from .ordering import DEGREE, PARENT, WIDTH

#: first, starts, rows, offsets, and the panel of each column.
Panels = tuple[ndarray, ndarray, ndarray, ndarray, ndarray]
#: Where each panel's list begins; the earlier panels with rows in its columns; the place of their first.
Sources = tuple[ndarray, ndarray, ndarray]

#: A row of a panel fits in a few SIMD registers.
WIDEST = 16
# A panel costs as much as this many entries, so it may store as many zeros to save one.
_ZEROS = 16
# Reading and writing a row of a panel at work takes as long as this many columns' products.
_PASSES = 4


def panels_in_postorder(
    T: ndarray, pivots: ndarray, weak: ndarray
) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """From a finished ordering: the unknown of each column, its inverse, `first`, and each column's panel.

    A subtree's columns are kept together, so that the work on them stays in cache.
    """
    size = T.shape[0]
    order, places, owner = np.empty((3, size), np.uint32)
    first = np.empty(size + 1, np.int64)
    count = _cut_panels(T, pivots, weak, np.zeros((4, size + 1), np.int64), order, places, first, owner)
    return order, places, first[: count + 1].copy(), owner


@in_place_kernel
def _cut_panels(
    T: ndarray,
    pivots: ndarray,
    weak: ndarray,
    work: ndarray,
    order: ndarray,
    places: ndarray,
    first: ndarray,
    owner: ndarray,
) -> int:
    size, under, free, heights, opens_tree = T.shape[0], work[0], work[1], work[2], work[3]
    ordered = 0
    for p in pivots:
        ordered += T[p, WIDTH]
        if T[p, PARENT] >= 0:
            under[T[p, PARENT]] += under[p] + T[p, WIDTH]
    top = ordered
    for step in range(pivots.size - 1, -1, -1):
        p = pivots[step]
        parent, width = T[p, PARENT], T[p, WIDTH]
        if parent >= 0:
            end = free[parent]
            free[parent] -= under[p] + width
        else:
            end, top = top, top - under[p] - width
        free[p] = end - width
        opens_tree[end - width] = under[p] == 0
        for k in range(width):
            heights[end - 1 - k] = T[p, DEGREE] + k
        under[p] = end - width  # from here on, its next column
    opens_tree[ordered] = True
    for j in range(ordered, size):  # the hubs are taken for one dense block
        heights[j] = size - 1 - j

    for turn in range(2 * size):  # among the unknowns of one pivot, the weak come last
        i = p = turn - size * (turn >= size)
        if weak[i] != (turn >= size):
            continue
        while T[p, WIDTH] == 0 and T[p, PARENT] >= 0:
            p = T[p, PARENT]
        j = i
        while j != p:
            T[j, PARENT], j = p, T[j, PARENT]
        if T[p, WIDTH]:
            places[i], under[p] = under[p], under[p] + 1
        else:  # a hub
            places[i], ordered = ordered, ordered + 1
        order[places[i]] = i

    count = width = zeros = 0
    for j in range(size):
        zeros += width * max(heights[j] + 1 - heights[j - 1], 0)
        if opens_tree[j] or width == WIDEST or zeros > _ZEROS + width * heights[j] // 16:
            first[count], count, width, zeros = j, count + 1, 0, 0
        owner[j], width = count - 1, width + 1
    first[count] = size
    return count


@in_place_kernel
def trace_rows(
    graph: tuple[ndarray, ndarray],
    order: ndarray,
    places: ndarray,
    panels: Panels,
    sources: Sources,
    work: ndarray,
    ends: ndarray,
    begin: int,
    reads: int,
) -> int:
    """Add the rows of the panels from `begin` on to every earlier panel that has them. Returns where it got.

    A row climbs the tree from each of its entries (Liu, 1986). `ends` moves on from `starts`, and `work`
    starts as -1. Where the panels have no `rows` yet, rows and sources are only counted.
    """
    first, _, rows, _, owner = panels
    t, is_listed = begin, rows.size > 0
    while t < first.size - 1 and reads > 0:
        found = sources[0][t]
        for i in range(first[t], first[t + 1]):
            if is_listed:
                rows[ends[t]] = i
            ends[t] += 1
            for q in range(graph[0][order[i]], graph[0][order[i] + 1]):
                s = owner[places[graph[1][np.uint64(q)]]]
                while s < t and work[s, 0] != i:
                    if work[s, 0] < first[t]:
                        if is_listed:
                            sources[1][found], sources[2][found] = s, ends[s]
                        found += 1
                        if work[s, 1] < 0:
                            work[s, 1] = t
                    if is_listed:
                        rows[np.uint64(ends[s])] = i
                    ends[s] += 1
                    work[s, 0] = i
                    s, reads = np.uint32(work[s, 1]), reads - 1
        t += 1
        sources[0][t] = found
    return t


@in_place_kernel
def weigh(panels: Panels, sources: Sources, work: ndarray, earliest: ndarray) -> None:
    """The operations that it takes to make the panels before each one, and each one's earliest source."""
    first, starts = panels[0], panels[1]
    for t in range(earliest.size):
        entries, earliest[t] = (starts[t + 1] - starts[t]) * (first[t + 1] - first[t]) * _PASSES, t
        for p in range(sources[0][t], sources[0][t + 1]):
            s = sources[1][p]
            entries += (starts[s + 1] - sources[2][p] + WIDEST) * (first[s + 1] - first[s] + _PASSES)
            earliest[t] = min(earliest[t], s)
        work[t + 1] = work[t] + 2 * WIDEST * entries


@in_place_kernel
def find_subtrees(work: ndarray, earliest: ndarray, most: float, ranges: ndarray) -> int:
    """List ranges of panels with no source outside, and at `most` that work. Their `earliest` becomes -1."""
    count, end = 0, earliest.size
    while end > 0:
        begin = closed = needed = end
        while begin > 0 and work[end] - work[min(needed, begin - 1)] <= most:
            begin -= 1
            needed = min(needed, earliest[begin])
            if needed == begin:
                closed = begin
        if closed == end:
            end -= 1
            continue
        for t in range(closed, end):
            earliest[t] = -1
        ranges[count, 0], ranges[count, 1], count, end = closed, end, count + 1, closed
    return count
