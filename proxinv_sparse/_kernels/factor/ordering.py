"""Approximate minimum degree ordering on the quotient graph (Amestoy, Davis and Duff, 1996).

A variable stands for `weight` unknowns with the same neighbours. Once it is a pivot it becomes an element:
the clique of those neighbours. A variable's list holds its elements, and then the variables that no element
joins it to. All lists lie in one pool, which begins as the graph.

Variables may be given stages, as by a dissection. One is not a pivot while any of an earlier stage could be.
"""

import numpy as np
from numpy import ndarray

from ..jit import in_place_kernel, inlined_kernel

#: Columns of the table, whose row for a node fills one cache line. A pivot's WIDTH is the unknowns that went
#: with it, and its PARENT the element that absorbed it. Another variable's PARENT is the one that it joined.
(_START, _LENGTH, _ELEMENTS, _WEIGHT, DEGREE, PARENT, WIDTH, _SIZE, _OUTSIDE) = range(9)
(_MARK, _SEEN, _NEXT, _PREVIOUS, _HASH, _HASH_NEXT, _STAGE) = range(9, 16)
#: Rows of the index: the first variable of each degree and of each hash, and the pivot of each step.
_OF_DEGREE, _OF_HASH, PIVOTS = range(3)
#: Entries of the running totals.
LEFT, POOLED, STEPS, _STAMP, _LEAST, ENTRIES, _NOW, _LAST_STAGE = range(8)
TOTALS = 8
# What a variable that is in no list has in place of a predecessor.
_WAITING = -2

_at = np.uint32  # an unsigned index spares a test of its sign


def undirected(starts: ndarray, columns: ndarray) -> tuple[ndarray, ndarray]:
    """The graph of A + Aᵀ without loops, for a square pattern with sorted rows."""
    ends, neighbours = np.zeros(starts.size, np.int64), np.empty(2 * columns.size, np.uint32)
    _join_mirrors(starts, columns, np.empty_like(ends), np.zeros(columns.size, bool), ends, neighbours)
    return ends, neighbours[: ends[-1]]


@in_place_kernel
def _join_mirrors(
    starts: ndarray,
    columns: ndarray,
    unmatched: ndarray,
    is_lone: ndarray,
    ends: ndarray,
    neighbours: ndarray,
) -> None:
    size = starts.size - 1
    for i in range(size):
        unmatched[i] = starts[i]
    for i in range(size):  # rows are visited in order, so mirrors are met in order
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            at, end = unmatched[j], np.int64(starts[j + 1])
            while at < end and columns[np.uint64(at)] < i:
                at += 1
            is_mirrored = at < end and columns[np.uint64(at)] == i
            unmatched[j] = at + is_mirrored
            ends[i + 1] += j != i
            if not is_mirrored:
                is_lone[k] = True
                ends[j + 1] += 1
    for i in range(size):
        ends[i + 1] += ends[i]
        unmatched[i] = ends[i + 1]
    for i in range(size):
        at = ends[i]
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            if j != i:
                neighbours[np.uint64(at)], at = j, at + 1
            if is_lone[k]:
                unmatched[j] -= 1
                neighbours[unmatched[j]] = i


def without_twins(
    starts: ndarray, neighbours: ndarray, weak: ndarray, hub: int
) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """The graph between leaders, each node's leader or -1, and the number of nodes that each leads.

    The first of the nodes that have the same neighbours leads them. Hubs, which have more neighbours than
    `hub`, lead none. Only checksums are compared, since a mistake could do no more than add to the fill.
    """
    ends, sums, kept = np.empty_like(starts), np.empty_like(starts), np.empty(neighbours.size + 1, np.uint32)
    leaders, weights = np.empty((2, starts.size - 1), np.int32)
    _find_twins(starts, neighbours, weak, hub, sums, leaders, weights, ends, kept)
    return ends, kept[: ends[-1]], leaders, weights


@in_place_kernel
def _find_twins(
    starts: ndarray,
    neighbours: ndarray,
    weak: ndarray,
    hub: int,
    sums: ndarray,
    leaders: ndarray,
    weights: ndarray,
    ends: ndarray,
    kept: ndarray,
) -> None:
    size = starts.size - 1
    for i in range(size):
        total = _scrambled(i) + weak[i]
        for q in range(starts[i], starts[i + 1]):
            total += _scrambled(np.int64(neighbours[np.uint64(q)]))
        sums[i], leaders[i], weights[i] = total, -1, starts[i + 1] - starts[i] <= hub
        for q in range(starts[i], starts[i + 1]):
            j = neighbours[np.uint64(q)]
            if j > i:
                break
            if sums[j] == total and weights[i] and weights[j]:
                leaders[i], weights[i], weights[j] = j, 0, weights[j] + 1
                break
    at = ends[0] = 0
    for i in range(size):
        for q in range(starts[i], starts[i + 1] if weights[i] else 0):
            kept[np.uint64(at)] = j = neighbours[np.uint64(q)]
            at += weights[j] > 0
        ends[i + 1] = at


@inlined_kernel
def _scrambled(node: int) -> int:
    bits = (node + 1) * 2654435761 & 0xFFFFFFFF
    return bits ^ (bits >> 15)


@inlined_kernel
def _link(T: ndarray, index: ndarray, i: int, degree: int) -> None:
    """Variables of one degree form a doubly linked list."""
    after = index[_OF_DEGREE, _at(degree)]
    T[i, DEGREE], T[i, _PREVIOUS], T[i, _NEXT], index[_OF_DEGREE, _at(degree)] = degree, -1, after, i
    if after >= 0:
        T[_at(after), _PREVIOUS] = i


@inlined_kernel
def _unlink(T: ndarray, index: ndarray, i: int) -> None:
    before, after = T[i, _PREVIOUS], T[i, _NEXT]
    if before == _WAITING:
        return
    if after >= 0:
        T[_at(after), _PREVIOUS] = before
    if before >= 0:
        T[_at(before), _NEXT] = after
    else:
        index[_OF_DEGREE, _at(T[i, DEGREE])] = after


@in_place_kernel
def begin(
    starts: ndarray,
    degrees: ndarray,
    leaders: ndarray,
    weights: ndarray,
    stages: ndarray,
    weak: ndarray,
    T: ndarray,
    index: ndarray,
    totals: ndarray,
) -> None:
    """Fill the table and the index.

    A `weak` node, whose diagonal is no pivot, waits until a neighbour's elimination has given it one. Until
    then its stage is held as the complement.
    """
    for i in range(stages.size):
        index[_OF_DEGREE, i] = index[_OF_HASH, i] = T[i, _MARK] = T[i, _SEEN] = -1
        T[i, _START], T[i, _LENGTH], T[i, _WEIGHT] = starts[i], starts[i + 1] - starts[i], weights[i]
        T[i, _ELEMENTS] = T[i, _SIZE] = T[i, WIDTH] = 0
        T[i, DEGREE], T[i, PARENT], T[i, _PREVIOUS] = degrees[i] + 1 - weights[i], leaders[i], _WAITING
        T[i, _STAGE] = ~stages[i] if weak[i] else stages[i]
        totals[LEFT] += weights[i]
        totals[_LAST_STAGE] = max(totals[_LAST_STAGE], stages[i])
    totals[POOLED], totals[_NOW] = starts[-1], -1


@in_place_kernel
def eliminate(T: ndarray, index: ndarray, pool: ndarray, totals: ndarray, work: int) -> float:
    """Take pivots until about `work` entries were read or the pool may overflow. Returns their operations."""
    operations, left, pooled = 0.0, totals[LEFT], totals[POOLED]
    step, stamp, least, now = totals[STEPS], totals[_STAMP], totals[_LEAST], totals[_NOW]
    while left > 0 and work > 0 and pooled + left <= pool.size:
        while index[_OF_DEGREE, least] < 0:
            least += 1
            if least == T.shape[0]:  # the next stage begins. After the last, the weak wait for one another
                least, now = 0, now + 1
                for waiting in range(T.shape[0] - 1, -1, -1):
                    if T[waiting, _WEIGHT] > 0 and (
                        0 <= T[waiting, _STAGE] <= now or now > totals[_LAST_STAGE]
                    ):
                        _link(T, index, _at(waiting), np.int64(T[waiting, DEGREE]))
        pivot, first, end = _at(index[_OF_DEGREE, least]), pooled, pooled
        _unlink(T, index, pivot)
        width, T[pivot, _WEIGHT], index[PIVOTS, step] = np.int64(T[pivot, _WEIGHT]), 0, pivot

        # The new element joins those of the pivot, and then its variables.
        variables = T[pivot, _START] + T[pivot, _ELEMENTS]
        for p in range(T[pivot, _START], variables + 1):
            low, high = variables, T[pivot, _START] + T[pivot, _LENGTH]
            if p < variables:
                joined = pool[_at(p)]
                low, high = np.int64(T[joined, _START]), T[joined, _START] + T[joined, _LENGTH]
                if T[joined, _SIZE] == 0:
                    continue
                T[joined, _SIZE], T[joined, PARENT] = 0, pivot
            for q in range(low, high):
                i = pool[_at(q)]
                if T[i, _WEIGHT] > 0 and T[i, _MARK] != step:
                    T[i, _MARK], pool[_at(end)], end = step, i, end + 1
                    _unlink(T, index, i)

        # How much of each other element lies outside it.
        for p in range(first, end):
            i = pool[_at(p)]
            weight = T[i, _WEIGHT]
            for q in range(T[i, _START], T[i, _START] + T[i, _ELEMENTS]):
                e = pool[_at(q)]
                outside = T[e, _OUTSIDE] if T[e, _MARK] == step else T[e, _SIZE]
                T[e, _MARK], T[e, _OUTSIDE] = step, outside - weight
            work -= T[i, _LENGTH]

        # Each of its variables drops from its list what the element covers, and counts the rest.
        size = 0
        for p in range(first, end):
            i = pool[_at(p)]
            start = kept = np.int64(T[i, _START])
            degree = total = 0
            for q in range(start, start + T[i, _ELEMENTS]):
                e = pool[_at(q)]
                if T[e, _OUTSIDE] > 0:
                    pool[_at(kept)], kept, degree, total = e, kept + 1, degree + T[e, _OUTSIDE], total + e
                elif T[e, _SIZE] > 0:
                    T[e, _SIZE], T[e, PARENT] = 0, pivot
            variables = kept
            for q in range(start + T[i, _ELEMENTS], start + T[i, _LENGTH]):
                j = pool[_at(q)]
                if T[j, _WEIGHT] > 0 and T[j, _MARK] != step:
                    pool[_at(kept)], kept, degree, total = j, kept + 1, degree + T[j, _WEIGHT], total + j
            if degree == 0:  # it has no other neighbours, and goes with the pivot
                width += T[i, _WEIGHT]
                T[i, _WEIGHT], T[i, PARENT], T[i, _HASH] = 0, pivot, 0
                continue
            # There is room, since the list has lost the pivot or one of its elements.
            pool[_at(kept)] = pool[_at(variables)]
            pool[_at(variables)] = pivot
            T[i, _ELEMENTS], T[i, _LENGTH] = variables - start + 1, kept - start + 1
            bucket = _at(total & 0xFFFFFFFF) % _at(min(4 * (end - first), T.shape[0]))
            size, T[i, DEGREE], T[i, _HASH] = size + T[i, _WEIGHT], min(T[i, DEGREE], degree), bucket
            T[i, _HASH_NEXT], index[_OF_HASH, bucket] = index[_OF_HASH, bucket], i

        for p in range(first, end):
            bucket = _at(T[pool[_at(p)], _HASH])
            twin, index[_OF_HASH, bucket] = index[_OF_HASH, bucket], -1
            while twin >= 0 and T[_at(twin), _HASH_NEXT] >= 0:
                if T[_at(twin), _WEIGHT] > 0:
                    stamp = (stamp + 1) & 0x7FFFFFFF
                    _merge_twins(T, pool, _at(twin), stamp)
                twin = T[_at(twin), _HASH_NEXT]

        left -= width
        for p in range(first, end):
            i = pool[_at(p)]
            if T[i, _WEIGHT] > 0:
                degree = min(T[i, DEGREE] + size, left) - T[i, _WEIGHT]
                T[i, DEGREE], T[i, _PREVIOUS] = degree, _WAITING
                T[i, _STAGE] = max(T[i, _STAGE], ~T[i, _STAGE])
                if T[i, _STAGE] <= now:
                    _link(T, index, i, degree)
                    least = min(least, degree)
                pool[_at(pooled)], pooled = i, pooled + 1
        T[pivot, _START], T[pivot, _LENGTH], T[pivot, WIDTH] = first, pooled - first, width
        T[pivot, _SIZE] = T[pivot, DEGREE] = size
        totals[ENTRIES] += width * (size + width // 2)
        operations += width * (float(size) * (size + width) + width * width / 3)
        step, work = step + 1, work - 1
    totals[LEFT], totals[POOLED], totals[STEPS] = left, pooled, step
    totals[_STAMP], totals[_LEAST], totals[_NOW] = stamp, least, now
    return operations


@inlined_kernel
def _merge_twins(T: ndarray, pool: ndarray, i: int, stamp: int) -> None:
    """Among the variables that follow i with its hash."""
    following, is_marked = T[i, _HASH_NEXT], False
    while following >= 0:
        j = _at(following)
        if T[j, _WEIGHT] > 0 and T[j, _LENGTH] == T[i, _LENGTH] and T[j, _ELEMENTS] == T[i, _ELEMENTS]:
            if not is_marked:
                for q in range(T[i, _START], T[i, _START] + T[i, _LENGTH]):
                    T[pool[_at(q)], _SEEN] = stamp
            is_marked, at, end = True, np.int64(T[j, _START]), T[j, _START] + T[j, _LENGTH]
            while at < end and T[pool[_at(at)], _SEEN] == stamp:
                at += 1
            if at == end:
                T[i, _WEIGHT] += T[j, _WEIGHT]
                T[j, _WEIGHT], T[j, PARENT] = 0, i
        following = T[j, _HASH_NEXT]
