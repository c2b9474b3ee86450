"""Name the input that leaves the rank in doubt, and say what to do about it."""

import math
from dataclasses import replace

import numpy as np
from numpy import ndarray

from .._algebra.margins import ROUNDING_CUT, STILL_NULL
from .._algebra.matrix import Matrix
from .._algebra.operator import Operator
from .._algebra.status import Failure, Status
from .stray import stray_rows

#: Drops lines that cancelled to rounding.
STRAY_RCOND = 1e-13
_MOST_NAMED = 8
# Advice looks for a gap below this, by a dense SVD of at most so many entries. Otherwise it guesses.
_HIGHEST_GAP, _DENSE_ENTRIES, _BLIND_RCOND = 1e-3, 4e5, 1e-10


def stray_lines(matrix: Matrix) -> Failure | None:
    """Such a line is no equation if it cancelled, and a true one if it is in other units."""
    height, width = matrix.shape
    for name, side, matters in ("row", matrix, height <= width), ("column", matrix.adjoint, height >= width):
        if matters and (listed := _listed(name, side, stray_rows(side))):
            return Failure(
                Status.RANK_UNCLEAR,
                f"The rank is unclear: the entries of {listed} are at the rounding level of those they cross",
                f"If they cancelled, set rcond={STRAY_RCOND:g}. If they are in other units, rescale them.",
            )
    return None


def faint_rows(tall: Matrix, columns: ndarray, null_vectors: ndarray, error: float) -> ndarray:
    """The rows held here that pass only for being faint, for vectors that are null to within `error`."""
    sizes = tall.rescaled(np.ones(tall.held_shape[0]), columns).row_sizes
    peaks = tall.space.peaks(null_vectors / columns[:, None])
    allowed = STILL_NULL * np.outer(sizes, peaks) + error * tall.magnitudes(np.ones((len(columns), 1)))
    return np.flatnonzero((abs(tall.apply(null_vectors)) > allowed).any(axis=1))


def faint_lines_warning(name: str, tall: Matrix, rows: ndarray) -> str:
    return (
        f"The rank depends on {_listed(name, tall, rows)}, whose entries are so faint that they were "
        "dropped as rounding. If they are true, rescale them. "
        f"If they cancelled, rcond={STRAY_RCOND:g} says so."
    )


def _listed(name: str, matrix: Matrix, rows: ndarray) -> str:
    space, here = matrix.space, rows[: _MOST_NAMED + 1]
    if not space.anywhere(here.size > 0):
        return ""
    lines = space.distinct(space.places(matrix.shape[0])[here] if here.size else here)
    return (
        f"{name}{'s' * (lines.size > 1)} "
        + ", ".join(map(str, lines[:_MOST_NAMED]))
        + ", ..." * (lines.size > _MOST_NAMED)
    )


def with_advice(doubt: Failure, operator: Operator) -> Failure:
    """Name an rcond to try: that of the widest gap, if M is small enough to look."""
    if doubt.status is not Status.RANK_UNCLEAR or doubt.remedy:
        return doubt
    advice = f"Set rcond inside a gap between singular values, trying rcond={_BLIND_RCOND:g} first"
    if (
        operator.entries is not None
        and min(operator.shape) > 1
        and math.prod(operator.shape) <= _DENSE_ENTRIES
    ):
        values = np.linalg.svd(operator.entries.csr.toarray(), compute_uv=False)
        values = np.maximum(values / values[0], 10 * ROUNDING_CUT)
        at = int(np.argmax(values[:-1] / values[1:] * np.where(values[1:] < _HIGHEST_GAP, 1.0, 0.0)))
        above, below = values[at : at + 2]
        advice = (
            f"The widest gap in the small singular values is from {below:.1e} to {above:.1e} of the "
            f"largest: try rcond={(above * below) ** 0.5:.1e}"
        )
    return replace(doubt, remedy=f"{advice}, or regularise with damp or noise.")
