"""Read the levels of a PyAMG `MultilevelSolver`, which is left as it is."""

import sys
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._algebra import blocks
from .._algebra.matrix import Matrix
from .._preconditioners.multigrid.given import GivenCycle, GivenLevel, cycle_of
from . import arrays


def is_hierarchy(given: Any) -> bool:
    """Whoever has one has imported PyAMG."""
    return isinstance(given, getattr(sys.modules.get("pyamg.multilevel"), "MultilevelSolver", ()))


def approximate_inverse(given: Any) -> tuple[GivenCycle, float]:
    """One cycle times a signed power of two, and that factor."""
    if not given.levels:
        raise ValueError("preconditioner has no levels")
    finest = _copied(given, 0, "A")
    if finest.shape[0] != finest.shape[1] or not finest.diagonal().any():
        raise ValueError("preconditioner.levels[0].A must be square, with entries on its diagonal")
    levels = [
        GivenLevel(_copied(given, above, "R"), _copied(given, above, "P"), _copied(given, below, "A"))
        for above, below in pairwise(range(len(given.levels)))
    ]
    size = finest.shape[0]
    for depth, (R, P, A) in enumerate(levels):
        if not (R.shape[::-1] == P.shape == (size, A.shape[0]) and A.shape[0] == A.shape[1] > 0):
            raise ValueError(
                f"the shapes of preconditioner.levels[{depth}] do not fit those of the next level"
            )
        size = A.shape[0]

    dtype = np.result_type(finest.dtype, *(part.dtype for level in levels for part in level))
    exponent = int(np.frexp(blocks.peaks(finest.data[:, None])[0])[1])
    factor = float(np.ldexp(np.copysign(1.0, finest.diagonal().real.sum()), np.clip(exponent, -1000, 1000)))
    levels = [GivenLevel(R.astype(dtype), P.astype(dtype), A.astype(dtype) / factor) for R, P, A in levels]
    return cycle_of(Matrix(finest.astype(dtype) / factor), levels), factor


def _copied(given: Any, depth: int, name: str) -> sp.csr_array:
    return arrays.compressed(
        f"preconditioner.levels[{depth}].{name}", getattr(given.levels[depth], name, None)
    )
