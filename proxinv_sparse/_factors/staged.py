"""An order in which each unknown waits for all its neighbours of an earlier stage.

A saddle point's zero blocks then hold their whole Schur complements when their pivots are taken, so a pivot
vanishes only where the matrix is singular.
"""

import numpy as np
from numpy import ndarray

from .._kernels.factor.dissection import Graph
from .._kernels.factor.symbolic import WIDEST
from .._runtime.budget import Budget
from .backend import Fill
from .orders import Order, minimum_degree

# A node with this many times the mean number of neighbours comes last, so nothing can wait for it.
_HUB_DEGREE = 10


def staged_order(graph: Graph, most: Fill, budget: Budget, stages: ndarray) -> Order:
    """That of minimum degree, in which an unknown that came too soon joins the last that it waits for."""
    order, (starts, neighbours) = minimum_degree(graph, most, budget, stages > 0), graph
    degrees = np.diff(starts).astype(np.intp)
    nodes, is_hub = np.repeat(np.arange(stages.size), degrees), degrees > _HUB_DEGREE * (degrees.mean() + 2)
    waits = (stages[neighbours] < stages[nodes]) & ~is_hub[neighbours]
    turns = order.places.copy()
    for stage in range(1, stages.max() + 1):
        at = waits & (stages[nodes] == stage)
        np.maximum.at(turns, nodes[at], turns[neighbours[at]])
    panels, steps = order.owner[turns], np.arange(stages.size, dtype=np.uint32)
    unknowns = np.lexsort((stages, turns)).astype(np.uint32)
    places, panels = np.empty_like(steps), panels[unknowns]
    places[unknowns] = steps
    opens = (steps - np.searchsorted(panels, panels)) % WIDEST == 0
    first, owner = np.append(np.flatnonzero(opens), stages.size), (np.cumsum(opens) - 1).astype(np.uint32)
    return Order(unknowns, places, first, owner)
