"""Gather a graph's nodes into aggregates along its strong edges."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from ..._algebra.sparse_blocks import Blocks
from ..._kernels import aggregates
from ..._runtime.team import seats

# Stretched elements give a row positive entries, and with them negative ones of about half the strongest
# that are no true couplings. In such a row, an edge below this share of the strongest may be weak.
_ECHO = 0.55
# Smoothing alone deals with a node whose row sum is this many times its strongest edge.
_GROUNDED = 10.0
# A hub has this many times the mean number of neighbours.
_HUB = 4
# About 4/3 over the spectral radius of a scaled graph Laplacian, which is at most 2.
_DAMPING = 0.8


@dataclass(frozen=True)
class Aggregates:
    graph: Blocks
    cutoffs: ndarray
    excess: ndarray
    labels: ndarray  #: each node's aggregate, or -1 if it is left to the smoother
    count: int

    @classmethod
    def of(cls, graph: Blocks, weak: float) -> "Aggregates":
        """An edge is weak for a node below `weak` times that node's strongest."""
        size, rows = graph.row_count, graph.flat
        cutoffs, excess, labels = np.empty(size), np.empty(size), np.empty(size, np.int32)
        degrees = np.diff(graph.starts)
        hubs = np.flatnonzero(degrees > _HUB * graph.columns.size / max(int(np.sum(degrees > 1)), 1))
        aggregates.find_cutoffs(*graph.cut, rows, weak, _ECHO, _GROUNDED, cutoffs, excess)
        return cls(graph, cutoffs, excess, labels, aggregates.aggregate(rows, cutoffs, hubs, labels))

    def weights(self, least: float) -> Blocks:
        """The smoothed indicators of the aggregates, as columns, without weights below `least`."""
        graph, size, count = self.graph, self.labels.size, max(self.count, 1)
        begins, lengths = np.empty(size, np.uint32), np.zeros(size + 1, np.uint32)
        columns = np.empty(graph.columns.size + 2 * size + 1, np.uint32)
        weights = np.empty(columns.size, graph.values.dtype)
        places = np.zeros((seats() if graph.cut[1] < size else 1, count), np.uint32)
        given = graph.flat, self.cutoffs, self.excess, self.labels, _DAMPING, least
        aggregates.interpolate(*graph.cut, *given, places, (begins, lengths[1:], columns, weights))
        return Blocks.packed(begins, lengths, columns, weights[:, None, None], count)
