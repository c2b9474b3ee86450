"""Spectral elements of degree 6, never assembled, preconditioned by linear elements on the same nodes.

The problem is pure Neumann on the unit square, so both operators are singular.
"""

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import legendre
from scipy.sparse.linalg import LinearOperator

import proxinv_sparse as px


def line(cells, degree):
    """Gauss-Lobatto nodes on [0, 1], their quadrature weights, and the stiffness matrix."""
    polynomial = legendre.Legendre.basis(degree)
    points = np.r_[-1, polynomial.deriv().roots().real, 1]
    values = polynomial(points)
    weights = 1 / (cells * degree * (degree + 1) * values**2)
    derivative = 2 * cells * np.outer(values, 1 / values) / (points[:, None] - points + np.eye(degree + 1))
    derivative -= np.diag(derivative.sum(axis=1))
    places = degree * np.arange(cells)[:, None] + np.arange(degree + 1)
    gather = sp.eye_array(cells * degree + 1, format="csr")[places.ravel()]
    stiffness = gather.T @ sp.block_diag([derivative.T * weights @ derivative] * cells) @ gather
    nodes = np.r_[0, (np.arange(cells)[:, None] + (points[1:] + 1) / 2).ravel() / cells]
    return nodes, gather.T @ np.tile(weights, cells), stiffness


def high_order(weights, stiffness):
    def apply(u):
        U = u.reshape(weights.size, weights.size)
        return (stiffness @ U * weights + weights[:, None] * (U @ stiffness)).ravel()

    return LinearOperator((weights.size**2,) * 2, matvec=apply, dtype=float)


def low_order(nodes):
    differences = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(nodes.size - 1, nodes.size))
    stiffness = differences.T @ sp.diags_array(1 / np.diff(nodes)) @ differences
    lumped = sp.diags_array(abs(differences.T) @ np.diff(nodes) / 2)
    return sp.kron(stiffness, lumped) + sp.kron(lumped, stiffness)


iterations, errors = [], []
for cells in (4, 8, 16, 32):
    nodes, weights, stiffness = line(cells, degree=6)
    exact = np.outer(np.cos(np.pi * nodes), np.cos(2 * np.pi * nodes)).ravel()
    load = 5 * np.pi**2 * np.outer(weights, weights).ravel() * exact
    result = px.lstsq(high_order(weights, stiffness), load, structure="psd", preconditioner=low_order(nodes))
    iterations.append(result.inner_iterations)
    errors.append(abs(result.x - (exact - exact.mean())).max())
    print(f"{load.size:6} unknowns: {iterations[-1]} iterations ({result.inner}), error {errors[-1]:.0e}")
