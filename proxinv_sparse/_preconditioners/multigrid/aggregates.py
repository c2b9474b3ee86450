"""Gather a graph's nodes into aggregates along its strong edges."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..._kernels import aggregates
from ..._kernels.rows import Rows
from .galerkin import Blocks

# Stretched elements have positive entries, and beside them false pulls of up to half the strongest.
_ECHO = 0.55
# Smoothing alone deals with a node whose row sum is this many times its strongest edge.
_GROUNDED = 10.0
# A hub has this many times the mean number of neighbours.
_HUB = 4
# About 4/3 over the spectral radius of a scaled graph Laplacian, which is at most 2.
_DAMPING = 0.75


@dataclass(frozen=True)
class Aggregates:
    graph: Rows
    cutoffs: ndarray
    excess: ndarray
    labels: ndarray  #: each node's aggregate, or -1 if it is left to the smoother
    count: int

    @classmethod
    def of(cls, graph: Blocks, weak: float) -> "Aggregates":
        """An edge is weak for a node below `weak` times that node's strongest."""
        size, rows = graph.row_count, (graph.starts, graph.columns, graph.values.ravel())
        cutoffs, excess, labels = np.empty(size), np.empty(size), np.empty(size, np.int32)
        degrees = np.diff(graph.starts)
        hubs = np.flatnonzero(degrees > _HUB * graph.columns.size / max(int(np.sum(degrees > 1)), 1))
        aggregates.find_cutoffs(rows, weak, _ECHO, _GROUNDED, cutoffs, excess)
        return cls(rows, cutoffs, excess, labels, aggregates.aggregate(rows, cutoffs, hubs, labels))

    def weights(self, least: float) -> Blocks:
        """The smoothed indicators of the aggregates, as columns, without weights below `least`."""
        size, entries = self.labels.size, self.graph[2]
        starts, columns = np.zeros(size + 1, np.uint32), np.empty(entries.size + size, np.uint32)
        weights = np.empty(columns.size, entries.dtype)
        out = starts, columns, weights
        aggregates.interpolate(self.graph, self.cutoffs, self.excess, self.labels, _DAMPING, least, out)
        for array in columns, weights:
            array.resize(starts[-1], refcheck=False)
        return Blocks(starts, columns, weights[:, None, None], max(self.count, 1))
