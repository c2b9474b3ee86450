"""Set a few dense columns of a large rectangular matrix apart, and have the solvers set up for the rest."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy import ndarray

from .._algebra.matrix import Matrix
from .._proximal.setup import Setup
from .._rank.bordered import Split, bordered
from .._rank.effects import dense_columns
from .._runtime.budget import Budget
from .._solvers.system import SolverOptions, System

# With fewer entries any solver is quick. Each dense column takes a solve, and is then held as Q.
_FEWEST_ENTRIES, _WIDEST = 50_000, 64


def border_of(system: System) -> ndarray:
    """The dense columns of the tall matrix that are worth eliminating. This affects only the speed."""
    matrix, options = system.matrix, system.options
    aids = options.nearby, options.approximate_inverse, options.of_normal, options.near_null_space
    is_plain = not (system.square or system.truncates) and all(aid is None for aid in aids)
    if matrix is None or matrix.csr.nnz < _FEWEST_ENTRIES or not is_plain:
        return np.zeros(0, int)
    tall = system.tall.entries
    border = [j for j in dense_columns(tall) if _stands_alone(tall, j)]
    return np.array(border if len(border) <= _WIDEST else [], int)


def _stands_alone(tall: Matrix, j: int) -> bool:
    """The many levels of a factor do well among the rest. Their rows are no longer than the others."""
    columns, starts, height = tall.adjoint.csr, tall.csr.indptr, tall.shape[0]
    rows = columns.indices[columns.indptr[j] : columns.indptr[j + 1]]
    entries = int((starts[rows + 1] - starts[rows]).sum())
    return rows.size == height or entries / rows.size > (tall.csr.nnz - entries) / (height - rows.size) + 0.5


def without_border(
    system: System, setups_of: Callable[[System], Iterator[Setup]], budget: Budget
) -> Setup | None:
    """None if M has no border. Raises `RouteFailed`."""
    if not (border := border_of(system)).size:
        return None
    split, options = Split.of(system.tall.entries, border), system.options
    on_rest = next(setups_of(System(split.S, SolverOptions(options.inner, solves=options.solves))), None)
    return on_rest and bordered(split, on_rest, budget).oriented(system.wide)
