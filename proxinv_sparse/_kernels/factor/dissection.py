"""The steps of a multilevel search for a small separator (Karypis and Kumar, 1998)."""

import numpy as np
from numpy import ndarray

from ..heap import INDEX_BITS, INDEX_MASK, pop, push
from ..jit import in_place_kernel, strict_kernel, tuple_kernel

#: Where each node's edges start, their other ends, their weights, and the weights of the nodes.
WeightedGraph = tuple[ndarray, ndarray, ndarray, ndarray]

#: The sides are 0 and 1, and this lies between them.
SEPARATOR = 2
# The lighter side has at least this share of the weight.
_LEAST_SHARE = 0.2
# A pass ends after this many moves that gain nothing, and refinement after this many passes.
_PATIENCE, _MOST_PASSES = 200, 10

_at = np.uint64  # an unsigned index spares a test of its sign


@tuple_kernel
def contract(graph: WeightedGraph, labels: ndarray, count: int) -> WeightedGraph:
    """The graph with one node for each label. Nodes of a negative label are left out."""
    starts, neighbours, ties, weights = graph
    members, following = np.empty(count, np.int32), np.empty(labels.size, np.int32)
    new_starts, places = np.empty(count + 1, np.int64), np.empty(count, np.int64)
    new_neighbours, new_ties = np.empty(neighbours.size, np.uint32), np.empty(neighbours.size, np.int32)
    new_weights = np.empty(count, np.int32)
    for label in range(count):
        members[label] = places[label] = -1
    for i in range(labels.size):
        if labels[i] >= 0:
            following[i], members[labels[i]] = members[labels[i]], i
    at = new_starts[0] = 0
    for label in range(count):
        i, new_weights[label] = members[label], 0
        while i >= 0:
            new_weights[label] += weights[i]
            for q in range(starts[i], starts[i + 1]):
                other = labels[neighbours[_at(q)]]
                if other < 0 or other == label:
                    continue
                if places[_at(other)] < new_starts[label]:
                    places[_at(other)], new_neighbours[_at(at)], new_ties[_at(at)] = at, other, 0
                    at += 1
                new_ties[_at(places[_at(other)])] += ties[_at(q)]
            i = following[i]
        new_starts[label + 1] = at
    return new_starts, new_neighbours[:at], new_ties[:at], new_weights


@in_place_kernel
def pair(graph: WeightedGraph, heaviest: int, labels: ndarray) -> int:
    """Label each node alike with the free neighbour that it is tied to most. Returns the number of labels."""
    starts, neighbours, ties, weights = graph
    count = 0
    for i in range(labels.size):
        if labels[i] >= 0:
            continue
        partner, best = np.int64(i), 0.0
        for q in range(starts[i], starts[i + 1]):
            j = neighbours[_at(q)]
            if labels[j] < 0 and ties[_at(q)] > best * weights[j] and weights[i] + weights[j] <= heaviest:
                partner, best = np.int64(j), ties[_at(q)] / weights[j]
        labels[i] = labels[partner] = count
        count += 1
    return count


@in_place_kernel
def _badness(one: int, other: int, separator: int) -> float:
    if min(one, other) < _LEAST_SHARE * (one + other + separator):
        return np.inf
    return (separator + 1) / (float(one) * other)


@strict_kernel
def refine(graph: WeightedGraph, sides: ndarray) -> float:
    """Improve a separator in place, by Fiduccia and Mattheyses's passes. Returns how bad it still is.

    A pass moves nodes from the separator to one side, and their neighbours from the other side into the
    separator, the cheapest first. It then goes back to the best state that it met.
    """
    starts, neighbours, _, weights = graph
    size = sides.size
    losses, totals = np.empty(size, np.int64), np.empty(3, np.int64)
    heap, changed = np.empty(size + neighbours.size + 1, np.int64), np.empty(2 * size, np.int64)
    totals[0] = totals[1] = totals[SEPARATOR] = 0
    for i in range(size):
        totals[sides[i]] += weights[i]
    best, idle_passes = _badness(totals[0], totals[1], totals[SEPARATOR]), 0
    side = np.int64(totals[1] < totals[0])
    for _ in range(_MOST_PASSES):
        other, count, kept, idle, spare, heap[0] = 1 - side, 0, 0, 0, 0, 0
        for i in range(size):
            if sides[i] == SEPARATOR:
                _enter(graph, i, other, sides, losses, heap, False)
        while totals[other] > _LEAST_SHARE * totals[side] and (idle < _PATIENCE or best == np.inf):
            if heap[0]:
                key = pop(heap)
                i = key & INDEX_MASK
                if sides[i] != SEPARATOR or losses[i] != key >> INDEX_BITS:
                    continue
            else:  # a whole component has been moved, so begin on another
                while sides[spare] != other:
                    spare += 1
                i = spare
                changed[count], count = i, count + 1
                totals[other] -= weights[i]
                totals[SEPARATOR] += weights[i]
            sides[i], changed[count], count = side, i, count + 1
            totals[side] += weights[i]
            totals[SEPARATOR] -= weights[i]
            for q in range(starts[i], starts[i + 1]):
                j = np.int64(neighbours[_at(q)])
                if sides[j] == other:
                    sides[j], changed[count], count = SEPARATOR, j, count + 1
                    totals[other] -= weights[j]
                    totals[SEPARATOR] += weights[j]
                    _enter(graph, j, other, sides, losses, heap, True)
            idle, badness = idle + 1, _badness(totals[0], totals[1], totals[SEPARATOR])
            if badness < best:
                best, kept, idle = badness, count, 0
        for k in range(count - 1, kept - 1, -1):
            i = changed[k]
            totals[sides[i]] -= weights[i]
            sides[i] = SEPARATOR if sides[i] == side else other
            totals[sides[i]] += weights[i]
        side, idle_passes = other, 0 if kept else idle_passes + 1
        if idle_passes == 2:
            break
    return best


@in_place_kernel
def _enter(
    graph: WeightedGraph, i: int, other: int, sides: ndarray, losses: ndarray, heap: ndarray, is_new: bool
) -> None:
    """Queue a separator's node by what its move would add. If it is new, its neighbours' moves add less."""
    starts, neighbours, _, weights = graph
    loss = -np.int64(weights[i])
    for q in range(starts[i], starts[i + 1]):
        j = neighbours[_at(q)]
        if sides[j] == other:
            loss += weights[j]
        elif is_new and sides[j] == SEPARATOR:
            losses[j] -= weights[i]
            push(heap, (losses[j] << INDEX_BITS) + np.int64(j))
    losses[i] = loss
    push(heap, (loss << INDEX_BITS) + i)
