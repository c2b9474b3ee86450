"""Coarsen by smoothed aggregation (Vaněk, Mandel and Brezina), with the smoothing done on a graph.

The graph has a vertex for each mesh node. Its smoothed aggregates are a partition of unity, and each of
them times each candidate is a coarse function. So the candidates stay in the coarse space however the
weights are truncated. A scalar matrix is its own graph.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import inf

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from ..._algebra.matrix import Matrix
from ..._algebra.sparse_blocks import Blocks
from ..._kernels import coarsening
from ..._kernels.sharing import grain_of
from ..._runtime.budget import Budget
from .aggregates import Aggregates
from .coarsest import Coarsest
from .galerkin import TooDense, galerkin_product
from .locality import in_local_order
from .vcycle import Hierarchy, Level

# An edge is weak below this share of a node's strongest.
_WEAK = 0.3
# A system has a coarse unknown for each aggregate and candidate, and so needs larger aggregates. These
# thresholds are tried in turn, until the coarse level has `_REDUCTION` times fewer unknowns.
_WEAK_IN_SYSTEMS, _REDUCTION = (0.25, 0.12, 0.05), 8
# A level that keeps this share of its unknowns is weakly coupled, and smoothing alone deals with it.
STALLED = 0.8
# An unknown whose diagonal entry is this many times the rest of its row is fixed: no candidate moves it.
_FIXED = 10.0
# Interpolation drops weights below the first of these that keeps the coarse level sparse enough.
_LEAST_WEIGHTS = (0.08, 0.2, inf)
# The level at depth d may have this to the power d - 1 of the finest level's entries.
_SHRINKING = 0.75
# A candidate is left out of an aggregate if the earlier ones span all but this share of its squared norm.
_DEPENDENT = 1e-12
# A level is visited twice if entries × visits × depth then stays under this share of the finest's entries.
_SECOND_VISITS = 0.15


@dataclass(frozen=True)
class _Grid:
    A: Blocks
    graph: Blocks
    candidates: ndarray | None  #: a block for each node, or None for the constant


def aggregation_hierarchy(
    A: sp.csr_array,
    candidates: ndarray | None,
    members: ndarray | None,
    budget: Budget,
    deflated: bool = True,
) -> Hierarchy:
    """`members` has a row for each node, with its unknowns. It is None where each node has one.

    Single precision lets a little of every vector into the null space, where the cycle magnifies it. So a
    nearly singular matrix keeps double, unless those candidates that are null will be `deflated`.
    """
    members = in_local_order(A, members)
    grid, finest, visits = _finest(A, candidates, members), A.nnz, 1
    levels: list[Level] = []
    while (coarsest := Coarsest.if_cheap(grid.A if levels else Blocks.of(A), finest)) is None:
        budget.check()
        depth = len(levels)
        twice = depth > 0 and 2 * visits * grid.A.values.size * depth < _SECOND_VISITS * finest
        visits *= 1 + twice
        P, coarse = _coarsened(grid, _SHRINKING**depth * finest, budget)
        levels.append(Level(grid.A, twice, P))
        grid = coarse
    order = None if members is None or np.all(np.diff(members.ravel()) > 0) else members.ravel()
    return Hierarchy(levels, coarsest, order, single=deflated or not coarsest.is_nearly_singular)


def _finest(A: sp.csr_array, candidates: ndarray | None, members: ndarray | None) -> _Grid:
    blocks = Blocks.of(A) if members is None else Blocks.between(members, A)
    if candidates is None:
        return _Grid(blocks, blocks, None)
    if candidates.shape[1] == 1:
        vector = (candidates[:, 0] if members is None else candidates[members[:, 0], 0]) / (
            abs(candidates).max() or 1
        )
        entries = (
            np.repeat(vector.conj(), np.diff(blocks.starts)) * blocks.values.ravel() * vector[blocks.columns]
        )
        return _Grid(blocks, Blocks.of(blocks.with_entries(entries)), vector[:, None, None])
    by_node = candidates[:, None] if members is None else candidates.take(members, axis=0)
    entries, is_free = np.empty(blocks.columns.size), np.empty(by_node.shape[:2], bool)
    scale, side = 1 / abs(Matrix(A).diagonal).max(), tuple(range(by_node.shape[1]))
    coarsening.weigh_blocks(*blocks.cut, blocks.flat, scale, _FIXED, entries, is_free, side)
    return _Grid(blocks, Blocks.of(blocks.with_entries(entries)), by_node * is_free[:, :, None])


def _coarsened(grid: _Grid, most: float, budget: Budget) -> tuple[Blocks, _Grid]:
    """The prolongation and the next grid, which has at `most` so many entries if any truncation allows it."""
    for least, weights in zip(_LEAST_WEIGHTS, _partitions(grid), strict=True):
        P, candidates = _prolongation(weights, grid.candidates)
        try:
            A = galerkin_product(grid.A, P, budget, most if least < inf else inf)
        except TooDense:
            continue
        break
    return P, _Grid(A, A if candidates is None else galerkin_product(grid.graph, weights, budget), candidates)


def _partitions(grid: _Grid) -> Iterator[Blocks]:
    """Weights from the aggregates to the nodes, truncated ever more."""
    size = grid.graph.row_count
    side, width = (1, 1) if grid.candidates is None else grid.candidates.shape[1:]
    for weak in _WEAK_IN_SYSTEMS if width > 1 else (_WEAK,):
        aggregates = Aggregates.of(grid.graph, weak)
        if aggregates.count * width * _REDUCTION <= size * side:
            break
    if aggregates.count * width > STALLED * size * side:
        aggregates = replace(aggregates, labels=np.full_like(aggregates.labels, -1), count=0)
    return (aggregates.weights(least) for least in _LEAST_WEIGHTS)


def _prolongation(weights: Blocks, candidates: ndarray | None) -> tuple[Blocks, ndarray | None]:
    """The prolongation, and the candidates on the coarse level."""
    if candidates is None:
        return weights, None
    _, side, width = candidates.shape
    if width == 1:
        values = np.repeat(candidates, np.diff(weights.starts), axis=0) * weights.values
        return weights.with_values(values), None
    count, wide = weights.column_count, tuple(range(width))
    P = weights.with_values(np.empty((weights.columns.size, side, width), candidates.dtype))
    coarse, inverses = np.zeros((count, width, width), candidates.dtype), np.zeros((count, width))
    given = tuple(weights.by_columns), weights.values.ravel(), candidates, _DEPENDENT
    coarsening.factor_candidates(count, grain_of(count, P.values.size), *given, coarse, inverses, wide)
    coarsening.fit_candidates(*P.cut, weights.flat, candidates, coarse, inverses, P.values, wide)
    return P, coarse
