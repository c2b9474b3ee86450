"""What an analysis and a factor will cost at the least, from the shape of the graph alone.

A trial of an iterative route pays for the analysis once it has cost about this, so too low a guess is dear.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from .backend import Cost, Fill, Pattern

# A mesh's factor has at least these multiples of the entries and operations of its top separator.
_LEAST_FILL = Fill(2, 0.15)
# A surface's separator has a square below this many times the matrix's entries, whatever its size.
_SURFACE = 2
# Each halving of a surface's width adds at least this many entries to a column.
_ENTRIES_PER_HALVING = 2.5
# Nested dissection of a volume gives at least these multiples of n^(4/3) entries and n² operations.
_VOLUME_FILL = Fill(3, 2)
# A large network takes several times as long to order as a mesh, and its factor is seldom cheaper than that.
_NETWORK_SLOWDOWN, _LARGE_ANALYSIS_SECONDS = 5, 0.03
# Thick levels, as of high-order elements, overstate a mesh's cost. Beside this many, one analysis is cheap.
# The further a mesh is from a surface, the less its cost is in doubt, and the more are allowed.
_MOST_ANALYSES = 20


def likely_cost(pattern: Pattern, analysis: float, cost_of: Callable[[Fill], Cost]) -> Cost:
    """`analysis` is the time that a mesh of this size takes to order."""
    size = pattern.size
    fill = pattern.separators.times(_LEAST_FILL) if pattern.is_mesh else Fill(0, 0)
    bulk = max(1.0, pattern.separators.entries / (_SURFACE * pattern.entries)) if pattern.is_mesh else 1.0
    if bulk > 1:
        volume = Fill(size ** (4 / 3), size**2).times(_VOLUME_FILL)
        fill = Fill(max(fill.entries, volume.entries), max(fill.operations, volume.operations))
    elif pattern.is_mesh:
        halvings = math.log2(pattern.separators.entries) / 2
        fill = replace(fill, entries=max(fill.entries, _ENTRIES_PER_HALVING * halvings * size))
    elif analysis > _LARGE_ANALYSIS_SECONDS:
        analysis *= _NETWORK_SLOWDOWN
    least = cost_of(Fill(min(fill.entries, size**2 / 2) + pattern.entries, min(fill.operations, size**3 / 3)))
    seconds = analysis + least.factor_seconds
    share = min(1.0, _MOST_ANALYSES * bulk**2 * analysis / seconds)
    return replace(
        least, factor_seconds=share * seconds, solve_seconds=share * least.solve_seconds, is_final=False
    )
