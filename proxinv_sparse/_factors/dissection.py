"""Nested dissection, down to parts that minimum degree orders as well."""

import numpy as np
from numpy import ndarray

from .._kernels.factor.dissection import SEPARATOR, WeightedGraph, contract, pair, refine
from .._runtime.budget import Budget

#: A part is cut until it has at most this share of the unknowns, or at most so many.
_SMALLEST_SHARE, _SMALLEST = 1 / 64, 400
# A graph is coarsened to this many nodes, or until a level keeps this share of them.
_COARSEST, _STALLED = 100, 0.85
# Separators are grown from this many nodes of the coarsest graph.
_SEEDS = 5


def stages(graph: WeightedGraph, budget: Budget) -> ndarray:
    """When each node may be eliminated: the uncut parts at 0, and each separator after those in its sides."""
    weights = graph[3]
    smallest = max(_SMALLEST, _SMALLEST_SHARE * weights.sum())
    depths = np.zeros(weights.size, np.int32)
    pending = [(graph, np.arange(weights.size), weights > 0, 1)]
    while pending:
        whole, nodes, is_inside, depth = pending.pop()
        if whole[3][is_inside].sum() <= smallest:
            continue
        nodes = nodes[is_inside]
        part = contract(whole, np.where(is_inside, is_inside.cumsum(dtype=np.int32) - 1, -1), nodes.size)
        badness, sides = _separated(part, budget)
        if badness < np.inf:
            depths[nodes[sides == SEPARATOR]] = depth
            pending += [(part, nodes, sides == side, depth + 1) for side in (0, 1)]
    return np.where(depths > 0, depths.max() + 1 - depths, 0)


def _separated(graph: WeightedGraph, budget: Budget) -> tuple[float, ndarray]:
    """How bad a separator is, and each node's side. It is found on a coarser graph and refined here."""
    budget.check()
    weights = graph[3]
    labels = np.full(weights.size, -1, np.int32)
    if weights.size > _COARSEST:
        count = pair(graph, 3 * int(weights.sum()) // _COARSEST, labels)
        if count < _STALLED * weights.size:
            sides = _separated(contract(graph, labels, count), budget)[1][labels]
            return refine(graph, sides), sides
    trials = np.ones((_SEEDS, weights.size), np.uint8)
    trials[np.arange(_SEEDS), np.arange(_SEEDS) * weights.size // _SEEDS] = SEPARATOR
    return min(((refine(graph, sides), sides) for sides in trials), key=lambda trial: trial[0])
