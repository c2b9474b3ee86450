"""Approximate minimum degree ordering on the quotient graph (Amestoy, Davis and Duff, 1996).

A variable stands for `weight` unknowns with the same neighbours. Once it is a pivot it becomes an element:
the clique of those neighbours, which are listed in a pool. A variable's own list holds its elements, and
then the variables that no element joins it to.
"""

import numpy as np
from numpy import ndarray

from .jit import in_place_kernel

#: Rows of the table that holds all that is known of each node.
(START, LENGTH, ELEMENTS, WEIGHT, DEGREE, MERGED_INTO, STEP, SIZE, OUTSIDE) = range(9)
(_MARK, _SEEN, _FIRST, _NEXT, _PREVIOUS, _HASH, _HASH_FIRST, _HASH_NEXT) = range(9, 17)
#: Entries of the running totals.
LEFT, POOLED, STEPS, STAMP, LEAST, ENTRIES = range(6)


def new_table(starts: ndarray) -> ndarray:
    """For a symmetric graph without loops. Variables of one degree form a doubly linked list."""
    size, degrees = starts.size - 1, np.diff(starts)
    table = np.full((17, size), -1, np.int64)
    table[START], table[LENGTH], table[DEGREE] = starts[:-1], degrees, degrees
    table[ELEMENTS], table[WEIGHT], table[SIZE] = 0, 1, 0
    order = np.argsort(degrees, kind="stable")
    linked = degrees[order[1:]] == degrees[order[:-1]]
    before, after, heads = order[:-1][linked], order[1:][linked], order[np.append(True, ~linked)]
    table[_NEXT, before], table[_PREVIOUS, after], table[_FIRST, degrees[heads]] = after, before, heads
    return table


@in_place_kernel
def _unlink(T: ndarray, i: int) -> None:
    before, after = T[_PREVIOUS, i], T[_NEXT, i]
    if after >= 0:
        T[_PREVIOUS, after] = before
    if before >= 0:
        T[_NEXT, before] = after
    else:
        T[_FIRST, T[DEGREE, i]] = after


@in_place_kernel
def _gather(T: ndarray, source: ndarray, begin: int, end: int, pool: ndarray, totals: ndarray) -> None:
    for q in range(begin, end):
        i = source[q]
        if T[WEIGHT, i] > 0 and T[_MARK, i] != totals[STEPS]:
            T[_MARK, i], pool[totals[POOLED]] = totals[STEPS], i
            totals[POOLED] += 1
            _unlink(T, i)


@in_place_kernel
def _prune(T: ndarray, lists: ndarray, i: int, pivot: int, step: int) -> int:
    """Rewrite the list of a neighbour of the pivot. Returns its degree outside the new element."""
    begin = end = T[START, i]
    degree = total = 0
    for q in range(begin, begin + T[ELEMENTS, i]):
        e = lists[q]
        if T[SIZE, e] > 0 and T[OUTSIDE, e] > 0:
            lists[end], end, degree, total = e, end + 1, degree + T[OUTSIDE, e], total + e
        else:
            T[SIZE, e] = 0
    variables = end
    for q in range(begin + T[ELEMENTS, i], begin + T[LENGTH, i]):
        j = lists[q]
        if T[WEIGHT, j] > 0 and T[_MARK, j] != step:
            lists[end], end, degree, total = j, end + 1, degree + T[WEIGHT, j], total + j
    # There is room, since the list has lost the pivot or one of its elements.
    lists[end] = lists[variables]
    lists[variables] = pivot
    T[ELEMENTS, i], T[LENGTH, i], T[_HASH, i] = variables - begin + 1, end - begin + 1, total % T.shape[1]
    return degree


@in_place_kernel
def _merge_twins(T: ndarray, lists: ndarray, i: int, totals: ndarray) -> None:
    """Among the variables that follow i with its hash."""
    totals[STAMP] += 1
    for q in range(T[START, i], T[START, i] + T[LENGTH, i]):
        T[_SEEN, lists[q]] = totals[STAMP]
    j = T[_HASH_NEXT, i]
    while j >= 0:
        if T[WEIGHT, j] > 0 and T[LENGTH, j] == T[LENGTH, i]:
            q, end = T[START, j], T[START, j] + T[LENGTH, j]
            while q < end and T[_SEEN, lists[q]] == totals[STAMP]:
                q += 1
            if q == end:
                T[WEIGHT, i] += T[WEIGHT, j]
                T[WEIGHT, j], T[MERGED_INTO, j] = 0, i
        j = T[_HASH_NEXT, j]


@in_place_kernel
def eliminate(T: ndarray, lists: ndarray, pool: ndarray, totals: ndarray, work: int) -> float:
    """Take pivots until about `work` entries were read or the pool may overflow. Returns their operations."""
    operations = 0.0
    while totals[LEFT] > 0 and work > 0 and totals[POOLED] + totals[LEFT] <= pool.size:
        while T[_FIRST, totals[LEAST]] < 0:
            totals[LEAST] += 1
        pivot, step, begin = T[_FIRST, totals[LEAST]], totals[STEPS], totals[POOLED]
        _unlink(T, pivot)
        width, T[WEIGHT, pivot], T[STEP, pivot] = T[WEIGHT, pivot], 0, step
        variables = T[START, pivot] + T[ELEMENTS, pivot]
        for q in range(T[START, pivot], variables):
            e = lists[q]
            if T[SIZE, e] > 0:
                _gather(T, pool, T[START, e], T[START, e] + T[LENGTH, e], pool, totals)
                T[SIZE, e] = 0
        _gather(T, lists, variables, T[START, pivot] + T[LENGTH, pivot], pool, totals)
        end, size = totals[POOLED], 0
        for p in range(begin, end):
            i = pool[p]
            for q in range(T[START, i], T[START, i] + T[ELEMENTS, i]):
                e = lists[q]
                if T[_MARK, e] != step:
                    T[_MARK, e], T[OUTSIDE, e] = step, T[SIZE, e]
                T[OUTSIDE, e] -= T[WEIGHT, i]
            work -= T[LENGTH, i]
        for p in range(begin, end):
            i = pool[p]
            degree = _prune(T, lists, i, pivot, step)
            if degree == 0:  # it has no other neighbours, and goes with the pivot
                width += T[WEIGHT, i]
                T[WEIGHT, i], T[MERGED_INTO, i] = 0, pivot
            else:
                size += T[WEIGHT, i]
                T[DEGREE, i] = min(T[DEGREE, i], degree)
                T[_HASH_NEXT, i], T[_HASH_FIRST, T[_HASH, i]] = T[_HASH_FIRST, T[_HASH, i]], i
        for p in range(begin, end):
            bucket = T[_HASH, pool[p]]
            i, T[_HASH_FIRST, bucket] = T[_HASH_FIRST, bucket], -1
            while i >= 0 and T[_HASH_NEXT, i] >= 0:
                if T[WEIGHT, i] > 0:
                    _merge_twins(T, lists, i, totals)
                i = T[_HASH_NEXT, i]
        totals[LEFT] -= width
        totals[POOLED] = begin
        for p in range(begin, end):
            i = pool[p]
            if T[WEIGHT, i] > 0:
                degree = min(T[DEGREE, i] + size, totals[LEFT]) - T[WEIGHT, i]
                T[DEGREE, i], T[_PREVIOUS, i], T[_NEXT, i] = degree, -1, T[_FIRST, degree]
                if T[_FIRST, degree] >= 0:
                    T[_PREVIOUS, T[_FIRST, degree]] = i
                T[_FIRST, degree], totals[LEAST], pool[totals[POOLED]] = i, min(totals[LEAST], degree), i
                totals[POOLED] += 1
        T[START, pivot], T[LENGTH, pivot], T[SIZE, pivot] = begin, totals[POOLED] - begin, size
        totals[STEPS] += 1
        totals[ENTRIES] += width * (size + width // 2)
        operations += width * (float(size) * (size + width) + width * width / 3)
        work -= 1
    return operations
