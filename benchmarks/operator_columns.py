"""A block of columns of a high-order matrix-free operator, beside a loop of SciPy's cg."""

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre
from scipy.sparse.linalg import LinearOperator, cg

import proxinv_sparse as px

from .matrix_free import cg_iterations
from .measure import checked, duration, shown, table, timed

_DEGREE = 6


def line(cells):
    """The quadrature weights and the stiffness matrix of spectral elements on [0, 1]."""
    polynomial = legendre.Legendre.basis(_DEGREE)
    points = np.r_[-1, polynomial.deriv().roots().real, 1]
    values = polynomial(points)
    weights = 1 / (cells * _DEGREE * (_DEGREE + 1) * values**2)
    derivative = 2 * cells * np.outer(values, 1 / values) / (points[:, None] - points + np.eye(points.size))
    derivative -= np.diag(derivative.sum(axis=1))
    mass, stiffness = np.zeros(size := cells * _DEGREE + 1), np.zeros((size, size))
    for first in range(0, size - 1, _DEGREE):
        cell = slice(first, first + points.size)
        mass[cell] += weights
        stiffness[cell, cell] += derivative.T * weights @ derivative
    return mass, stiffness


def neumann_problem(cells):
    """The operator on the unit square, and a function that solves with it by eigenvectors."""
    mass, stiffness = line(cells)
    values, modes = scipy.linalg.eigh(stiffness, np.diag(mass))
    sums = values[:, None] + values
    sums[0, 0] = np.inf

    def apply(u):
        U = u.reshape(mass.size, mass.size)
        return (stiffness @ U * mass + mass[:, None] * (U @ stiffness)).ravel()

    def solved(d):
        x = (modes @ (modes.T @ (d - d.mean()).reshape(sums.shape) @ modes / sums) @ modes.T).ravel()
        return x - x.mean()

    return LinearOperator((mass.size**2,) * 2, matvec=apply, dtype=float), solved


def row(cells, count):
    operator, solved = neumann_problem(cells)
    size = operator.shape[0]
    picked = np.random.default_rng(0).choice(size, count, replace=False)
    loads = [np.eye(1, size, j)[0] - 1 / size for j in picked]
    answers = [solved(load) for load in loads]
    ours, X = timed(lambda: px.pinv(operator, structure="psd", inner="cg").columns(picked), most=2)
    checked(X, np.column_stack(answers))
    stops = [cg_iterations(operator, *pair) for pair in zip(loads, answers, strict=True)]
    theirs, _ = timed(
        lambda: [cg(operator, d, rtol=0, maxiter=k) for d, k in zip(loads, stops, strict=True)], most=2
    )
    return shown([f"{size:,}", count, duration(ours), duration(theirs), f"{ours / theirs:.2f}"])


def run(plan):
    rows = [row(cells, count) for cells in ((4,) if plan.quick else (16, 32)) for count in (8, 64)]
    method = (
        f"The operator is the singular Laplacian of spectral elements of degree {_DEGREE}, applied to one "
        'vector at a time. We use `inner="cg"` and pay for the probe. SciPy gets balanced loads, and is told '
        "when to stop."
    )
    return f"{table(['Unknowns', 'Columns', 'Ours', 'Loop of `cg`', 'Ours / SciPy'], rows)}\n\n{method}"
