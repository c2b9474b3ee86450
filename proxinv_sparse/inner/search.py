"""CG's search directions, and what their coefficients tell about the spectrum."""

import numpy as np
from numpy import ndarray
from scipy.linalg import eigvalsh_tridiagonal

from . import blocks
from .systems import System


class Search:
    """Every column has its own Krylov space."""

    def __init__(self, width: int) -> None:
        self.directions: ndarray | None = None
        self.broken = np.zeros(width, bool)  # lost curvature or orthogonality
        # A null component of g that is 1 throughout stands at `gain` in p and at `null_gain` in Δ.
        self.gain, self.null_gain = np.ones(width), np.zeros(width)
        self._rho = self._squares = np.zeros(width)
        self._alphas: list[float] = []
        self._rhos: list[float] = []

    def turn(self, system: System, Z: ndarray, rho: ndarray) -> None:
        if self.directions is None:
            self.directions = Z.copy()
            self._squares = blocks.dots(Z, Z)
        else:
            beta = rho / self._rho
            self._squares = blocks.scale_and_add(self.directions, beta, Z)
            self.gain = 1 + beta * self.gain
            if system.recomputes and beta.max() > 1:
                # CG diverges once rounding in g has spoilt pᴴg = gᴴz.
                self.broken = self.broken | (
                    abs(blocks.dots(self.directions, system.gradient) - rho) > 0.25 * rho
                )
        self._rho = rho

    def advance(self, system: System, live: ndarray) -> None:
        assert self.directions is not None
        curvature = system.curvature(self.directions, self._squares)
        moving = live & (curvature > 0)
        if moving.all():
            alpha = self._rho / curvature
        else:
            self.broken = self.broken | (live & ~moving)
            system.check_curvature(self.directions, curvature, live & ~moving)
            alpha = np.divide(self._rho, curvature, out=np.zeros_like(curvature), where=moving)
            self._rho = np.where(moving, self._rho, np.inf)  # makes the next β zero
        if moving[0]:
            self._alphas.append(alpha[0])
            self._rhos.append(self._rho[0])
        self.null_gain = self.null_gain + alpha * self.gain
        system.move(self.directions, alpha)

    def can_narrow(self, live: ndarray) -> bool:
        return True

    def keep(self, kept: ndarray) -> None:
        assert self.directions is not None
        self.directions = blocks.take(self.directions, kept)
        self.broken, self.gain, self.null_gain = self.broken[kept], self.gain[kept], self.null_gain[kept]
        self._rho, self._squares = self._rho[kept], self._squares[kept]

    def smallest_ritz(self) -> float:
        """The least eigenvalue of a one-column run's Lanczos matrix. It nears λmin(B H) from above."""
        if not self._alphas:
            return np.inf
        # The Lanczos matrix is L Lᵀ with L bidiagonal. L's singular values keep their relative accuracy.
        alphas, rhos = np.array(self._alphas), np.array(self._rhos)
        size = alphas.size
        couplings = np.empty(2 * size - 1)
        couplings[0::2], couplings[1::2] = alphas**-0.5, np.sqrt(rhos[1:] / rhos[:-1] / alphas[:-1])
        root = eigvalsh_tridiagonal(
            np.zeros(2 * size),
            couplings,
            select="i",
            select_range=(size, size),
            tol=1e-3 * np.sum(self.null_gain[:1]) ** -0.5,
            check_finite=False,
        )
        return float(root[0]) ** 2
