"""What products alone can give: a diagonal scaling S, and a Nyström approximation U Λ Uᴴ of S H S.

H is a semidefinite M, or MᴴM. With λ the least value in Λ, the preconditioner is S (I + U (λ/Λ - I) Uᴴ) S,
which brings the large eigenvalues down to λ (Frangella, Tropp and Udell).
"""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.matrix import without_zeros
from .._algebra.operator import Operator
from .._algebra.power import Map
from .._runtime.budget import Budget
from .preconditioner import Prepared

#: Either part is used only if it takes this factor off the condition number.
WORTHWHILE = 100.0
# The products for a first look at the diagonal, for each sweep of balancing, and for the last estimate.
_FIRST_SAMPLES, _SWEEP_SAMPLES, _LAST_SAMPLES = 8, 4, 24
_SWEEPS = 8
# Sizes are compared between these quantiles, since the extremes of an estimate are mostly chance.
_BULK = 0.05, 0.95
# The rank is doubled for as long as the second half of the values falls by this factor.
_STILL_FALLING = 1.6
_FIRST_RANK, _MOST_RANK, _MOST_NUMBERS = 16, 512, 2**24
# Values that are smaller than this, relative to the largest, may be rounding.
_LEAST_VALUE = 1e-12


@dataclass(frozen=True)
class Sketch:
    prepared: Prepared
    gain: float  #: roughly the factor that it takes off the condition number
    words: str


def sketched(operator: Operator, energy: bool, budget: Budget) -> Sketch | None:
    """None if neither part would help. That takes 24 products with H to tell."""
    scales, spread = _scaling(operator, energy, budget)

    def apply(X: ndarray) -> ndarray:
        budget.check()
        image = operator.apply(scales * X)
        return scales * (image if energy else operator.adjoint.apply(image))

    U, values = _nystrom(apply, operator)
    decay = values[0] / values[-1]
    if decay < WORTHWHILE:
        squares = scales**2
        diagonal = Prepared(lambda *_: lambda G, out: np.copyto(out, squares * G), is_diagonal=True)
        return Sketch(diagonal, spread, "an estimated diagonal") if spread > 1 else None
    shrinking = (values[-1] / values - 1)[:, None]

    def precondition(G: ndarray) -> ndarray:
        G = scales * G
        return scales * (G + U @ (shrinking * (G.conj().T @ U).conj().T))

    return Sketch(Prepared.of_map(precondition), spread * decay, "a Nyström preconditioner")


def _scaling(operator: Operator, energy: bool, budget: Budget) -> tuple[ndarray, float]:
    """S, and how widely the diagonal of H varies. Ones and 1 if that is too little to matter."""
    across, scales = operator if energy else operator.adjoint, np.ones((operator.shape[1], 1))

    def diagonal(samples: int, stream: str) -> ndarray:
        """Of MᴴM. For the energy, the norms of the rows of S M S stand in for it."""
        squares = np.zeros_like(scales)
        for k in range(0, samples, _SWEEP_SAMPLES):
            budget.check()
            Z = np.sign(across.random(_SWEEP_SAMPLES, f"{stream} {k}").real).astype(operator.dtype)
            Z *= blocks.generator(stream).uniform(1, 1.1, (Z.shape[0], 1))  # so that no sum cancels exactly
            image = scales * across.apply(scales * Z) if energy else across.apply(Z)
            squares += (abs(image) ** 2).sum(axis=1, keepdims=True) / samples
        return without_zeros(np.sqrt(squares) if energy else squares)

    low, high = np.quantile(diagonal(_FIRST_SAMPLES, "diagonal"), _BULK)
    if not high > WORTHWHILE * low:
        return scales, 1.0
    for sweep in range(_SWEEPS * energy):
        scales = scales / np.sqrt(diagonal(_SWEEP_SAMPLES, f"sweep {sweep}"))
    return scales / np.sqrt(diagonal(_LAST_SAMPLES, "last sweep")), float(high / low)


def _nystrom(apply: Map, operator: Operator) -> tuple[ndarray, ndarray]:
    """U, and the falling values of Λ."""
    size = operator.shape[1]
    most = min(_MOST_RANK, size // 4, _MOST_NUMBERS // size)
    tests = images = U = np.empty((size, 0), operator.dtype)
    values, rank = np.ones(1), _FIRST_RANK
    while rank <= most:
        fresh = operator.random(rank - tests.shape[1], f"sketch {rank}")
        tests, images = np.hstack([tests, fresh]), np.hstack([images, apply(fresh)])
        energies, rotation = np.linalg.eigh(tests.conj().T @ images)
        if not energies[-1] > 0:
            break
        kept = energies > _LEAST_VALUE * energies[-1]
        U, roots, _ = np.linalg.svd(images @ (rotation[:, kept] / energies[kept] ** 0.5), full_matrices=False)
        values = np.maximum(roots**2, _LEAST_VALUE * roots[0] ** 2)
        if not kept.all() or values[rank // 2] < _STILL_FALLING * values[-1]:
            break
        rank *= 2
    return U, values
