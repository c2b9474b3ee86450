"""What an analysis and a factor will cost at the least, from the shape of the graph alone.

A trial of an iterative route pays for the analysis once it has cost about this, so too low a guess is dear.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from .backend import Cost, Fill, Pattern

# A mesh's factor has at least these multiples of the entries and operations of its widest level.
_LEAST_FILL = Fill(2, 0.15)
# Each halving of its width adds at least this many entries to a column.
_ENTRIES_PER_HALVING = 2.5
# The thick levels of high-order elements overstate that. A volume's factor has about these multiples of
# n^(4/3) entries and n² operations.
_VOLUME_FILL = Fill(5, 5)
# A large network takes several times as long to order as a mesh, and its factor is seldom cheaper than that.
_NETWORK_SLOWDOWN, _LARGE_ANALYSIS_SECONDS = 5, 0.03


def likely_cost(pattern: Pattern, analysis: float, cost_of: Callable[[Fill], Cost]) -> Cost:
    """`analysis` is the time that a mesh of this size takes to order."""
    size, entries, operations = pattern.size, pattern.entries / 2, 0.0
    if pattern.is_mesh:
        by_levels = pattern.separators.times(_LEAST_FILL)
        by_size = Fill(size ** (4 / 3), size**2).times(_VOLUME_FILL)
        by_halvings = _ENTRIES_PER_HALVING * size * math.log2(pattern.separators.entries) / 2
        entries = max(entries, by_halvings, min(by_levels.entries, by_size.entries))
        operations = min(by_levels.operations, by_size.operations)
    elif analysis > _LARGE_ANALYSIS_SECONDS:
        analysis *= _NETWORK_SLOWDOWN
    least = cost_of(Fill(entries, operations))
    return replace(least, factor_seconds=analysis + least.factor_seconds, is_final=False)
