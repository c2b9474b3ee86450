"""The one search for null vectors where there is no factor: cheap guesses, and then random probes."""

from typing import Protocol

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import TINY
from .._algebra.margins import NULL_ROUNDINGS
from .._algebra.operator import Operator
from .._algebra.status import LARGE_NULL_SPACE, RouteFailed
from .._runtime.budget import Budget
from .basis import OrthonormalBasis
from .is_null import row_roundings
from .vectors import Vectors

#: A candidate that reaches no farther than this outside the basis adds nothing to it.
NEW_DIRECTION = 1e-7


class Probe(Protocol):
    """Runs the iteration on zero data, kept clear of a basis. What does not vanish is a null vector."""

    def survivors(self, basis: OrthonormalBasis, width: int, stream: str, budget: Budget) -> ndarray:
        """Of that many random starts. A run with one start also bounds σ, if nothing survives."""

    def nullity(self, survivors: ndarray) -> float:
        """A rough count, from their lengths, of the null vectors that the basis lacks."""

    def extended(self, basis: OrthonormalBasis, candidates: ndarray, budget: Budget) -> OrthonormalBasis:
        """With those directions in their span that are null."""


def completed(basis: OrthonormalBasis, probe: Probe, worthwhile: float, budget: Budget) -> OrthonormalBasis:
    """Extend `basis` until a probe vanishes.

    Beyond the `worthwhile` count, a solver without one is quicker.
    """
    width = 0
    try:
        while (found := probe.survivors(basis, 1, f"probe {basis.size}", budget)).shape[1]:
            for is_block in (False, True) if width else (False,):
                if is_block:
                    found = probe.survivors(basis, width, f"block {basis.size}", budget)
                if basis.vectors.single.shape[1] + probe.nullity(found) > worthwhile:
                    raise RouteFailed(LARGE_NULL_SPACE)
                basis = (
                    probe.extended(basis, found / basis.space.norms(found), budget)
                    if found.shape[1]
                    else basis
                )
            width = min(16, width + 8)  # one null vector is common, and a second suggests more
    except RouteFailed as error:
        error.null_vectors = basis.vectors.single
        raise
    return basis


def null_constants(operator: Operator, labels: ndarray, vector: ndarray) -> OrthonormalBasis:
    """The parts of `vector` on those of the labelled sets where they are null."""
    space, count = operator.space, int(operator.space.largest(labels)) + 1
    vector = vector.astype(operator.dtype)

    def are_null(multiples: ndarray) -> ndarray:
        squares = row_roundings(operator, (vector * multiples[labels])[:, None])[:, 0] ** 2
        if count == 1 or (operator.by_rows is None and operator.shape[0] != operator.shape[1]):
            return np.full(count, space.total(squares.sum()) <= NULL_ROUNDINGS**2 * operator.shape[0])
        sets = labels
        if (
            operator.semidefinite_diagonal is None and operator.by_rows is not None
        ):  # a row counts for all that it meets
            csr = operator.by_rows.csr
            sets = operator.reached(labels).astype(labels.dtype, copy=False)[csr.indices]
            squares = np.repeat(squares, np.diff(csr.indptr))
        return space.total(np.bincount(sets, squares - NULL_ROUNDINGS**2, count)) <= 0

    null = are_null(np.ones(count)) & (space.total(np.bincount(labels, abs(vector), count)) > 0)
    if not null.any():
        return OrthonormalBasis.empty(operator)
    # The sets may come from a preconditioner, and M may join them. Unequal multiples show that.
    if count > 1 and not are_null(null * np.sin(np.arange(1.0, count + 1) ** 2))[null].all():
        return null_constants(operator, np.zeros_like(labels), vector)
    owners = np.where(null, np.cumsum(null) - 1, -1).astype(np.int32)[labels, None]
    return OrthonormalBasis.of_pieces(Vectors(vector[:, None], owners, int(null.sum()), space))


def unit_candidates(operator: Operator, *candidates: ndarray | None) -> ndarray:
    """Those of the right height side by side, in the operator's field, and at unit length."""
    space, height = operator.space, operator.held_shape[1]
    parts = [one for one in candidates if one is not None and not space.anywhere(len(one) != height)]
    parts = [one if operator.dtype.kind == "c" else blocks.reals(np.ascontiguousarray(one)) for one in parts]
    block = np.ascontiguousarray(np.hstack([np.empty((height, 0)), *parts]), operator.dtype)
    if not block.shape[1]:
        return block
    lengths = space.norms(block)
    return np.ascontiguousarray((block / np.maximum(lengths, TINY))[:, lengths > 0])
