"""One Krylov space for all the columns of a block: Dubrulle's form of block CG.

It takes several times fewer products than separate searches, for some dense algebra in each iteration. The
gradients soon come to depend on one another, so they are held as G = W C, with orthonormal columns in W:

    ξ = (PᴴH P)⁻¹,   Δ += P ξ C,   W₊ ζ = W - H P ξ,   P = W₊ + P ζᴴ,   C = ζ C.

The shift is far below rounding where this method is used, and is left out of H.
"""

import numpy as np
import scipy.linalg
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS, combinations
from .method import KrylovMethod
from .null_tracer import NullTracer
from .systems import System

# A combination of unit vectors that is shorter than this is taken for rounding.
_DEPENDENT = 1e-13
# What tells nearly equal right-hand sides apart is mostly rounding, and is left to the next proximal step.
_DEPENDENT_AT_FIRST = 1e-10
# Up to this condition number a Gram matrix does the work of a QR factorisation, several times faster.
_WELL_CONDITIONED = 1e2
# A sound gradient rises by no more than the root of H's condition number.
_GREATEST_GROWTH = 1e7
# Past this fall of ‖g‖², the recurrence has long parted from the true residual.
_DEEPEST_FALL = 1e-36


class BlockCG(KrylovMethod):
    ends_together, longest_stride = True, 4

    def __init__(self, system: System) -> None:
        super().__init__(system.space, system.width)
        self.system, space = system, system.space
        self._start = system.recurred.copy()
        if system.factored:
            _scatter(system)
        self._first_sizes = space.norms(system.gradient)
        self._basis, self._weights, inverse = self._factored(system.gradient.copy(), _DEPENDENT_AT_FIRST)
        self.directions = self._basis
        dropped = system.spectrum.dropped
        self._tracer = NullTracer(max(system.operator.rounding, dropped), inverse) if dropped else None
        # A wide operator's large null space would collect rounding, so there W is made afresh as Mᴴ U.
        height, width = system.operator.shape
        self._preimage = system.recurred @ inverse if dropped and height < width else None
        if self._tracer is not None:
            self._tracer.extend(
                inverse, self._weights[:, :0], space.norms(system.recurred), self._preimage is None
            )
        self._rho = self._first_rho = system.precondition(first=True)
        self._mark_stuck(False)

    def iterate(self) -> bool:
        system, space, P = self.system, self.space, self.directions
        image = system.operator.apply(P)
        xi = _definite_inverse(space.gram(image if system.factored else P, image))
        if xi is None:
            return self._mark_stuck(True)
        lengths = xi @ self._weights
        system.solution += combinations(P, lengths)
        if self._tracer is not None:
            self._tracer.advance(lengths, space.norms(P))
        self._descend(image, xi)
        if system.factored:
            np.subtract(system.recurred, image @ lengths, out=system.recurred)
            system.misfit_squares = space.dots(system.recurred, system.recurred)
        system.solution_squares = space.dots(system.solution, system.solution)
        self._rho = system.gradient_squares = (abs(self._weights) ** 2).sum(axis=0)  # W is orthonormal
        return self._mark_stuck(not self._basis.shape[1] or self._has_diverged())

    def _gradient(self) -> ndarray:
        return combinations(self._basis, self._weights)

    def _mark_stuck(self, broken: bool) -> bool:
        floor = np.maximum(self.system.gradient_noise() ** 2, _DEEPEST_FALL * self._first_rho)
        self.stuck |= broken | ~(self._rho > floor)
        return bool(self.stuck.all())

    @property
    def step(self) -> ndarray:
        return self.system.step

    @property
    def step_size(self) -> ndarray:
        return self.system.step_size

    def error(self) -> ndarray:
        return self.system.error(self._rho, np.ones(self._rho.size))

    def relative_residuals(self) -> ndarray:
        return np.sqrt(blocks.ratio(self._rho, self._first_rho))

    def _has_diverged(self) -> bool:
        grown = np.linalg.norm(self._weights, axis=0) > _GREATEST_GROWTH * self._first_sizes
        return bool(grown.any() or self._traced_drift().max() > _GREATEST_GROWTH * self.step_size.max())

    def _traced_drift(self) -> ndarray:
        misfit = np.sqrt(self.system.misfit_squares)
        return np.zeros_like(misfit) if self._tracer is None else self._tracer.null_part(misfit)

    def _descend(self, image: ndarray, xi: ndarray) -> None:
        """The next W, P and C."""
        adjoint, source = self.system.operator.adjoint, combinations(image, xi)
        if self._preimage is None:
            gradients = self._basis - (adjoint.apply(source) if self.system.factored else source)
        else:
            source = self._preimage - source
            gradients = adjoint.apply(source)
        self._basis, zeta, inverse = self._factored(gradients, _DEPENDENT)
        self.directions = combinations(self.directions, zeta.conj().T)
        self.directions += self._basis
        self._weights = zeta @ self._weights
        if self._preimage is not None:
            self._preimage = source @ inverse
        if self._tracer is not None:
            self._tracer.extend(inverse, zeta, self.space.norms(source), self._preimage is None)

    def _factored(self, G: ndarray, shortest: float) -> tuple[ndarray, ndarray, ndarray]:
        """W, ζ and ζ⁺ such that G = W ζ, but for the combinations of unit columns below `shortest`."""
        # Scaled before deflating, so that what is left of a null column is not blown up.
        null_space, sizes = self.system.setting.null_space, self.space.norms(G)
        scales = np.divide(1.0, sizes, out=np.zeros(sizes.size), where=sizes > 0)
        if null_space is not None:
            null_space.remove(G)
        gram = self.space.gram(G, G)
        squares, V = np.linalg.eigh(gram * np.outer(scales, scales))
        if squares[0] * _WELL_CONDITIONED**2 > max(squares[-1], 1.0):
            values = np.sqrt(squares)
            W = combinations(G, scales[:, None] * V / values)
        else:
            Q, R = self.space.qr(G * scales)
            U, values, Vh = scipy.linalg.svd(R, full_matrices=False, lapack_driver="gesvd")
            kept = values > shortest
            W, values, V = Q @ U[:, kept], values[kept], Vh[kept].conj().T
            if null_space is not None and W.shape[1]:
                null_space.remove(W)
        return W, values[:, None] * V.conj().T * sizes, scales[:, None] * V / values

    def rounding_errors(self) -> tuple[ndarray, ndarray]:
        """Mixing directions magnifies rounding by no known amount, so its effect is measured."""
        system = self.system
        if not system.factored:
            system.gradient[:] = self._gradient()
        error, drift = system.rounding_errors(0, np.zeros(system.width))
        system.multiply(system.solution, system.solution_squares)
        mismatch = self.space.norms(self._start - system.image - system.recurred)
        extra_error, extra_drift = system.effect_of(mismatch, self._traced_drift())
        if (null_space := system.setting.null_space) is not None:
            # No later step would see what is left of a null part that was too large to remove cleanly.
            strayed = self.space.norms(system.solution - null_space.removed_from(system.solution))
            extra_error, extra_drift = extra_error + strayed, extra_drift + strayed
        if system.factored:
            recurred = self._gradient()
            system.update_gradient()
            extra_error += system.effect_of_gradient(self.space.norms(system.gradient - recurred))
        return error + extra_error, drift + extra_drift


def _scatter(system: System) -> None:
    """Start each column from a random point of the row space, about as far out as its step is long.

    The Krylov spaces of neighbouring loads all but coincide. Telling them apart magnifies rounding in every
    iteration, which delays the search and feeds the null space.
    """
    operator, space = system.operator, system.space
    start = operator.adjoint.apply(operator.adjoint.random(system.width, "scatter")).astype(
        system.gradient.dtype
    )
    system.multiply(start, squares := space.dots(start, start))
    system.descend(
        space.norms(system.gradient) / (operator.norm * system.lowest**0.5) / np.sqrt(squares), start
    )


def _definite_inverse(energies: ndarray) -> ndarray | None:
    """None if some combination of the directions has no energy that rounding lets us see."""
    diagonal = energies.diagonal().real
    if not (diagonal.size and diagonal.min() > 0):
        return None
    scales = np.outer(diagonal**-0.5, diagonal**-0.5)
    values, vectors = np.linalg.eigh(energies * scales)
    return (vectors / values) @ vectors.conj().T * scales if values[0] > 4 * EPS * values[-1] else None
