"""Random adjustments with every kind of option, and their answers by dense formulas."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

CUT = 1e-11


def normal(rng, field, *shape):
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if field is complex else real


def error(x, exact):
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)


def gradient(size):
    """Of a square grid. Its null vector is the constant."""
    line, eye = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size)), sp.eye_array(size)
    return sp.vstack([sp.kron(line, eye), sp.kron(eye, line)], format="csr")


@dataclass
class Adjustment:
    M: np.ndarray
    options: dict
    root: np.ndarray  # S, with SᴴS = W
    penalty: np.ndarray  # damp L
    C: np.ndarray  # with rows of about unit length
    rows: np.ndarray  # what the rows of the given constraints were multiplied by
    rng: np.random.Generator

    def normal(self, *shape):
        return normal(self.rng, complex if self.M.dtype.kind == "c" else float, *shape)

    @property
    def stacked(self):
        return np.vstack([self.root @ self.M, self.penalty])

    @property
    def free(self):
        return la.null_space(self.C, CUT) if len(self.C) else np.eye(self.M.shape[1])

    @property
    def half(self):
        """The covariance is this times its adjoint."""
        return self.free @ la.pinv(self.stacked @ self.free, rtol=CUT)

    @property
    def inverse(self):
        return self.half[:, : len(self.M)] @ self.root

    def answer(self, d, fitting, x0):
        """For targets that the vector `fitting` meets."""
        start = fitting + self.free @ (self.free.conj().T @ (x0 - fitting))
        data = np.concatenate([self.root @ d, self.penalty @ x0])
        return start + self.half @ (data - self.stacked @ start)


def adjustment(seed, weights, constrained, penalised):
    rng = np.random.default_rng(seed)
    field, (m, n) = (float, complex)[seed % 2], [(24, 12), (15, 15), (9, 14)][seed % 3]
    M = normal(rng, field, m, n) * (rng.random((m, n)) < 0.3) + 3 * np.eye(m, n)
    C = normal(rng, field, 3 * constrained, n) * (rng.random(n) < 0.7)
    if rng.random() < 0.7:  # constants on the first unknowns are null, and perhaps remain so
        for part in (M, C)[: rng.integers(1, 3)]:
            part[:, :5] -= part[:, :5].mean(axis=1, keepdims=True)
    units, options, root = 10.0 ** rng.integers(-6, 7, 2), {}, np.eye(m)
    scales = units[1] * 10 ** rng.uniform(-1, 1, m) * (rng.random(m) > 0.1)
    if weights == "vector":
        root, options["weights"] = np.diag(scales), scales**2
    elif weights == "matrix":
        root = (np.eye(m) + 0.4 * np.diag(normal(rng, field, m - 2), 2)) * scales
        options["weights"] = sp.csr_array(root.conj().T @ root)
    rows, penalty = np.zeros(0), np.zeros((0, n))
    if constrained:
        C = np.vstack([C, C[0] - 2 * C[1]])
        rows = 10.0 ** rng.integers(-5, 6, len(C))
        options["constraints"] = sp.csr_array(rows[:, None] * C)
    if penalised:
        L, damp = np.diff(np.eye(n), axis=0)[:4], 0.7 * units[0] * abs(root).max()
        options |= {"damp": damp, "penalty": L} if seed % 4 else {"damp": damp}
        penalty = damp * options.get("penalty", np.eye(n))
    return Adjustment(units[0] * M, options, root, penalty, C, rows, rng)
