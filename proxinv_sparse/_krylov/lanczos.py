"""What CG's coefficients tell about the spectrum."""

import numpy as np
from numpy import ndarray
from scipy.linalg.lapack import dstebz

from .._kernels.recurrence import update_gains

_RITZ_ACCURACY = 1e-3


class Lanczos:
    def __init__(self, width: int) -> None:
        self.gain, self.null_gain = np.ones(width), np.zeros(width)
        self._coefficients: list[tuple[float, float]] = []

    def extend(self, alpha: ndarray, beta: ndarray) -> bool:
        """Returns whether the residual rose in some column."""
        if alpha[0]:
            self._coefficients.append((alpha[0], beta[0]))
        return update_gains(alpha, beta, self.gain, self.null_gain)

    def keep(self, kept: ndarray) -> None:
        self.gain, self.null_gain = self.gain[kept], self.null_gain[kept]

    def largest_ritz(self) -> float:
        """Roughly, as twice the largest diagonal entry."""
        alphas, betas = np.array(self._coefficients or [(np.inf, 0.0)]).T
        return 2 * float((1 / alphas + np.r_[0, (betas / alphas)[:-1]]).max())

    def smallest_ritz(self) -> float:
        """The least eigenvalue of a one-column run's Lanczos matrix. It nears λmin(B H) from above."""
        if not self._coefficients:
            return np.inf
        # The Lanczos matrix is L Lᵀ with L bidiagonal. L's singular values keep their relative accuracy.
        alphas, betas = np.array(self._coefficients).T
        size = alphas.size
        couplings = np.empty(2 * size - 1)
        couplings[0::2], couplings[1::2] = alphas**-0.5, np.sqrt(betas / alphas)[:-1]
        tolerance = _RITZ_ACCURACY * self.null_gain[0] ** -0.5
        values = dstebz(np.zeros(2 * size), couplings, 2, 0.0, 0.0, size + 1, size + 1, tolerance, "E")[1]
        return float(values[0]) ** 2
