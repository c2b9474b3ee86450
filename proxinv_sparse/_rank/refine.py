"""Make null vectors right in the caller's units, and measure what is left of their error.

A scaling may span twenty decades, so an entry that is negligible in E = R M C can decide the answer. Each
entry is therefore refined against M to its own rounding, and is never compared with the other entries.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy import ndarray

from .._algebra.blocks import EPS, TINY
from .._algebra.distributed.echelon import echelon_form
from .._algebra.gram import Gram
from .._algebra.margins import CLEAR_ROUNDINGS, CORRECTION_MARGIN, SAMPLE_MARGIN, SAMPLES, STILL_NULL
from .._algebra.matrix import Matrix
from .._algebra.operator import Operator
from .._algebra.status import Unresolved
from .._proximal.setup import NullSpace
from .._runtime.budget import Budget
from .basis import Basis
from .scaling import Scaling
from .vectors import Vectors, as_dense, new_block

_MOST_CORRECTIONS, _MOST_ELIMINATIONS = 8, 4
# A basis is brought to echelon form if its Gram matrix has a larger inverse than the first of these. Beyond
# the second, two passes of a projection no longer leave only rounding.
_WELL_CONDITIONED, _ILL_CONDITIONED = 1e4, 1e8
# Relative to its vector in the units of E, an entry that rounding has made lies between these.
_REFINED, _STRAY = 1e-23, 1e-13


@dataclass(frozen=True)
class Side:
    """The equations K v = 0 of one null space, where K is M, Mᴴ or the Gram matrix of either."""

    K: Operator
    #: Some solution X of K X = B, and a bound on each column's error in the units of `scaling`, if one
    #: counts.
    solve: Callable[[ndarray], tuple[ndarray, ndarray | float]]
    scaling: Scaling  #: of K
    budget: Budget

    @property
    def matrix(self) -> Matrix:
        return self.K.A if isinstance(self.K, Gram) else self.K.by_rows

    @property
    def units(self) -> ndarray:
        return self.scaling.columns[:, None]

    def correction(self, block: ndarray) -> tuple[ndarray, ndarray | float]:
        self.budget.check()
        return self.solve(-self.K.precise_product(block))

    def blur(self, block: ndarray, stream: int) -> ndarray:
        """A sample of how far rounding the entries of M moves these null vectors."""
        sizes = EPS * self.matrix.magnitudes(block)
        image = sizes * self.matrix.adjoint.random(1, f"blur {stream}")
        return self.solve(self.matrix.adjoint.apply(image) if isinstance(self.K, Gram) else image)[0]

    def unseen(self, correction: ndarray, stream: int) -> ndarray:
        """A sample of what the rounding of a residual hides from its correction."""
        return self.solve(EPS * self.K.magnitudes(correction) * self.K.adjoint.random(1, f"blur {stream}"))[0]

    def significant(self, block: ndarray) -> ndarray:
        """Which entries stand clear of their own rounding."""
        blur = np.maximum(abs(self.blur(block, 0)), abs(self.blur(block, 1)))
        return abs(block) > CLEAR_ROUNDINGS * blur

    def dispensable(self, block: ndarray, is_faint: ndarray) -> ndarray:
        """Those of the faint entries that lie in columns which are null without them.

        The far end of a chain may look like rounding too, but the equations next to it need it.
        """
        lost, kept = abs(self.matrix.apply(block * is_faint)), self.matrix.magnitudes(block * ~is_faint)
        is_needed = self.matrix.space.total(((kept > 0) & (lost > STILL_NULL * kept)).sum(axis=0)) > 0
        return is_faint & ~is_needed


def corrected(
    side: Side, V: Vectors, places: ndarray | bool = True, least: int = 0
) -> tuple[Vectors, ndarray, ndarray | float]:
    """V refined in these `places` at `least` so many times, with its next correction and that one's error."""
    previous = np.inf
    for k in range(_MOST_CORRECTIONS + 1):
        correction, error = side.correction(V.block)
        correction *= places
        inside = V.with_block(correction).block
        moved = _moved(V, inside, side)
        is_settled = moved <= 2 * EPS or moved > previous / 2
        if k == _MOST_CORRECTIONS or not moved or (is_settled and k >= least):
            break
        V, previous = V.with_block(V.block + inside), moved
    return V, correction, error


def refined(side: Side, V: Vectors, least: int = 0) -> Vectors:
    """The same where no error is asked for, which spares the correction that would only confirm the last."""
    previous = np.inf
    for k in range(_MOST_CORRECTIONS):
        inside = V.with_block(side.correction(V.block)[0]).block
        moved = _moved(V, inside, side)
        if moved > previous / 2 and k >= least:
            break
        V = V.with_block(V.block + inside)
        if k + 1 >= least and moved * (moved / previous if k else 1) <= 2 * EPS:
            break
        previous = max(moved, TINY)
    return V


def _moved(V: Vectors, correction: ndarray, side: Side) -> float:
    """The largest relative change of a vector, in the caller's units or in those of E."""
    moved = max(_largest_share(V, correction, units) for units in (None, side.units))
    if not np.isfinite(moved):
        raise Unresolved
    return moved


def _largest_share(V: Vectors, block: ndarray, units: ndarray | None = None) -> float:
    part, whole = (V.lengths(one if units is None else one / units) for one in (block, V.block))
    return float((part / np.maximum(whole, TINY)).max())


def normalised(V: Vectors, units: ndarray) -> Vectors:
    """To a length near 1 in these units, by powers of two."""
    return V.with_block(V.block * V.spread(np.ldexp(1.0, -np.frexp(V.lengths(V.block / units))[1])))


def well_conditioned(side: Side, V: Vectors, units: ndarray | None, least: int = 0) -> Basis:
    """A basis of V / units with a well-conditioned Gram matrix, where V is refined after each elimination."""
    for _ in range(_MOST_ELIMINATIONS):
        basis = Basis(V if units is None else V.with_block(V.block / units))
        if basis.condition <= _WELL_CONDITIONED:
            break
        V = _in_echelon_form(basis, side)
        V = normalised(V if units is None else V.with_block(V.block * units), side.units)
        V = refined(side, V, least)
    else:
        basis = Basis(V if units is None else V.with_block(V.block / units))
    if not basis.condition <= _ILL_CONDITIONED:
        raise Unresolved
    return basis


def _in_echelon_form(basis: Basis, side: Side) -> Vectors:
    """Gaussian elimination on the largest entries. An SVD or Householder's QR would blur the small ones."""
    V = basis.vectors
    if V.space.is_distributed:
        return Vectors.dense(echelon_form(as_dense(V.columns), V.space), V.space)
    if not V.shared:
        return Vectors.dense(scipy.linalg.lu(V.block, permute_l=True, check_finite=False)[0])
    columns, groups = V.sparse.tocsc(), basis.overlapping()
    parts = [columns[:, np.setdiff1d(np.arange(V.count), np.concatenate([np.zeros(0, int), *groups]))]]
    for group in groups:
        side.budget.check()
        rows = np.unique((part := columns[:, group]).indices)
        new_block(rows.size, group.size, V.block.dtype)
        if rows.size < group.size:
            raise Unresolved
        lower = sp.csc_array(scipy.linalg.lu(as_dense(part[rows]), permute_l=True, check_finite=False)[0])
        parts.append(sp.csc_array((lower.data, rows[lower.indices], lower.indptr), part.shape))
    return Vectors.packed(sp.hstack(parts), side.matrix, side.budget)


def null_space(side: Side, V: Vectors, is_exact: bool, far_apart: bool, gain: float) -> NullSpace:
    """With its error. `gain` bounds how much M† magnifies a residual, once that is in the units of E.

    If M is singular only to rounding, its null vectors are so too. Where the units are `far_apart`, an entry
    that is within its own rounding could then outweigh the rest, so it is dropped.
    """
    least, places = 2 * far_apart, np.array(True)
    V = well_conditioned(side, V, None, least).vectors
    if is_exact:
        V, correction, error = corrected(side, V, places, least)
        if far_apart and V.space.count(is_stray := _left_by_rounding(side, V, correction)):
            is_exact, places = False, ~is_stray
    elif far_apart:
        places = ~_within_rounding(side, V)
    if not is_exact:
        V, correction, error = corrected(side, V.with_block(V.block * places), places, least)
    basis, errors = Basis(V), [CORRECTION_MARGIN * correction] * SAMPLES
    if not (basis.condition <= _ILL_CONDITIONED and V.lengths().all()):
        raise Unresolved
    if far_apart:
        blurs = (side.unseen(correction, k) if is_exact else side.blur(V.block, k) for k in range(SAMPLES))
        # A normal vector has a part of about 1 along whichever direction the solves' own error takes.
        missed = (error * side.units * side.K.random(1, f"solve {k}") for k in range(SAMPLES))
        errors = [
            errors[0] + SAMPLE_MARGIN * (blur + miss) * places
            for blur, miss in zip(blurs, missed, strict=True)
        ]
    samples = [V.with_block(one) for one in errors[: SAMPLES if far_apart else 1]]

    # Beside those samples there is what lies outside a vector's places.
    space, outside = V.space, CORRECTION_MARGIN * (correction - V.with_block(correction).block) * is_exact
    reciprocals = space.greatest(V.spread(1 / V.lengths()).max(axis=0, initial=0)) * basis.condition**0.5
    angle = np.linalg.norm(reciprocals * space.norms(outside))
    leak = np.linalg.norm(reciprocals * space.norms(outside * side.units))
    inside = max(_largest_share(V, one.block) for one in samples) * V.block.shape[1] ** 0.5
    angle += basis.condition**0.5 * (inside + 2 * EPS)
    leftovers = partial(misprojections, side.K, basis, [Basis(one) for one in samples])
    return NullSpace(
        True, basis, float(angle), gain * float(leak), leftovers, tuple(one.columns for one in samples)
    )


def _within_rounding(side: Side, V: Vectors) -> ndarray:
    """Marks the entries to drop. Rounding that passes for more by chance may have to go with them."""
    is_faint = ~side.significant(V.block)
    dropped = side.dispensable(V.block, is_faint)
    is_tiny = abs(V.block) < _STRAY * side.units * V.spread(V.lengths(V.block / side.units))
    is_needed = V.space.total((is_faint != dropped).sum(axis=0)) > 0
    return np.where(is_needed, side.dispensable(V.block, is_faint | is_tiny), dropped)


def _left_by_rounding(side: Side, V: Vectors, correction: ndarray) -> ndarray:
    """Marks the entries that only the rounding of M has made nonzero.

    Constraints that are redundant but for rounding leave a singular value of ε², which passes for exactly
    zero.
    """
    sizes, lengths = abs(V.block), V.spread(V.lengths(V.block / side.units))
    noise = CLEAR_ROUNDINGS * np.maximum(abs(correction), _REFINED * side.units * lengths)
    is_stray = (sizes > noise) & (sizes < _STRAY * side.units * lengths)
    if V.space.anywhere(is_stray.any()):
        is_stray = side.dispensable(V.block, is_stray & ~side.significant(V.block))
    return is_stray


def misprojections(
    K: Operator, basis: Basis, errors: list[Basis], R: ndarray, noise: ndarray
) -> list[ndarray]:
    """What the errors of the vectors and the rounding of the arithmetic leave of R's null part."""
    V, amounts = basis.vectors, basis.amounts(R)
    sizes = noise + SAMPLE_MARGIN * EPS * (abs(R) + abs(V.columns) @ abs(amounts))
    return [
        errors[k % len(errors)].combined(amounts) + sizes * K.random(1, f"blur {k}") for k in range(SAMPLES)
    ]
