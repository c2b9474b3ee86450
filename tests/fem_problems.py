"""Singular and ill-conditioned problems assembled by scikit-fem, with answers from dense algebra.

Matrices are kept as assembled, so a symmetric one may be symmetric only to rounding. Every singular problem
has a load outside the range. Builders are cached: copy an array before changing it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import skfem
from skfem.helpers import curl, dot, grad
from skfem.models.elasticity import lame_parameters, linear_elasticity
from skfem.models.general import divergence
from skfem.models.poisson import laplace, mass, vector_laplace

# The conditioning allows this throughout. The most sensitive singular problem is coefficient_jumps, whose
# answer moves by about 1e-10 when its entries change in their last bit.
RTOL = 1e-8


@dataclass(frozen=True)
class Problem:
    matrix: sp.csr_array
    load: np.ndarray
    answer: np.ndarray  # for the matrix as stored, with its singular values at rounding level dropped
    nullity: int  # columns less rank
    rtol: float  # the relative error that a solver must reach
    amg: bool  # whether inner="amg" must solve it too


PROBLEMS: dict[str, Callable[[], Problem]] = {}


def _halves(values):
    """Two parts of 26 bits, whose products are exact."""
    spread = (2.0**27 + 1) * values
    high = spread - (spread - values)
    return high, values - high


def exact_residual(matrix, x, load):
    """load − matrix @ x for CSR, rounded once. It needs no long double, which some platforms lack."""
    if np.iscomplexobj(matrix):
        real_form = sp.block_array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]], format="csr")
        real, imag = np.split(
            exact_residual(real_form, np.r_[x.real, x.imag], np.r_[load.real, load.imag]), 2
        )
        return real + 1j * imag
    terms = np.column_stack([-a * b for a in _halves(matrix.data) for b in _halves(x[matrix.indices])])
    rows = zip(load, pairwise(matrix.indptr), strict=True)
    return np.array([math.fsum([first, *terms[start:end].ravel().tolist()]) for first, (start, end) in rows])


def _refined_solution(matrix, load, solve):
    x = solve(load)
    for _ in range(12):
        step = solve(exact_residual(matrix, x, load))
        x = x + step
        if np.linalg.norm(step) <= 1e-13 * np.linalg.norm(x):
            return x
    raise ArithmeticError("the reference answer did not converge")


def _refined_kernel(matrix, basis, inverse):
    """An SVD tilts its null vectors by the rounding error times the condition number."""
    zero = np.zeros(matrix.shape[0])
    for _ in range(2):
        residuals = np.column_stack([exact_residual(matrix, vector, zero) for vector in basis.T])
        basis = np.linalg.qr(basis + inverse @ residuals).Q
    return basis


def _singular(matrix, load, *, nullity, amg):
    matrix = sp.csr_array(matrix)
    rank = matrix.shape[1] - nullity
    left, values, right = np.linalg.svd(matrix.toarray())
    if not values[rank] < 1e-14 * values[0] < 1e-3 * values[rank - 1]:
        raise ArithmeticError(f"the nullity is not clearly {nullity}")
    inverse = (right[:rank].T / values[:rank]) @ left[:, :rank].T
    if values[0] < 1e3 * values[rank - 1]:
        answer = inverse @ load
    else:
        kernel = _refined_kernel(matrix, right[rank:].T, inverse)
        cokernel = _refined_kernel(matrix.T.tocsr(), left[:, rank:], inverse.T)

        def solve(residual):
            step = inverse @ (residual - cokernel @ (cokernel.T @ residual))
            return step - kernel @ (kernel.T @ step)

        answer = _refined_solution(matrix, load, solve)
    return Problem(matrix, load, answer, nullity, RTOL, amg)


def _nonsingular(matrix, load, *, amg):
    matrix = sp.csr_array(matrix)
    dense = matrix.toarray()
    scale = 1 / np.abs(dense).max(axis=1)
    factor = scipy.linalg.lu_factor(scale[:, None] * dense)
    answer = _refined_solution(matrix, load, lambda residual: scipy.linalg.lu_solve(factor, scale * residual))
    return Problem(matrix, load, answer, 0, RTOL, amg)


def _problem(builder):
    PROBLEMS[builder.__name__] = cache(builder)
    return PROBLEMS[builder.__name__]


def _ticks(cells, length=1.0, grading=1.2):
    """Uneven, so that entries are rounded and rows do not sum to exactly zero."""
    return length * np.linspace(0, 1, cells + 1) ** grading


def _square(cells, grading=1.2):
    ticks = _ticks(cells, grading=grading)
    return skfem.Basis(skfem.MeshTri.init_tensor(ticks, ticks), skfem.ElementTriP1())


@skfem.LinearForm
def _source(v, w):
    return (1 + w.x[0] + np.sin(5 * w.x[1])) * v


@_problem
def neumann_graded():
    basis = _square(24, grading=3)
    return _singular(laplace.assemble(basis), _source.assemble(basis), nullity=1, amg=True)


@_problem
def neumann_negative():
    positive = neumann_graded()
    return Problem(-positive.matrix, positive.load, -positive.answer, 1, positive.rtol, amg=True)


@_problem
def disconnected_bodies():
    """Three bodies and a loaded node that belongs to no element, numbered at random."""
    bodies = [_square(16), _square(9), skfem.Basis(skfem.MeshTri.init_circle(3), skfem.ElementTriP1())]
    matrix = sp.block_diag([*map(laplace.assemble, bodies), sp.csr_array((1, 1))], format="csr")
    load = np.concatenate([*map(_source.assemble, bodies), [0.1]])
    order = np.random.default_rng(0).permutation(len(load))
    return _singular(matrix[order][:, order], load[order], nullity=4, amg=True)


@_problem
def free_solid():
    """A steel bar in SI units, under its own weight and a traction on one end."""
    mesh = skfem.MeshTet.init_tensor(_ticks(10, 1.0), _ticks(4, 0.2), _ticks(3, 0.1))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP1()))
    weight = skfem.LinearForm(lambda v, w: -7850 * 9.81 * v[2]).assemble(basis)
    traction = skfem.LinearForm(lambda v, w: 1e5 * v[1]).assemble(basis.boundary(lambda x: x[0] == 1))
    stiffness = linear_elasticity(*lame_parameters(210e9, 0.3)).assemble(basis)
    return _singular(stiffness, weight + traction, nullity=6, amg=True)


@_problem
def enclosed_stokes():
    """Taylor-Hood elements. The pressure is free up to a constant, and the mass source has no outlet."""
    pressure = skfem.Basis(_square(9).mesh, skfem.ElementTriP1(), intorder=4)
    velocity = pressure.with_element(skfem.ElementVector(skfem.ElementTriP2()))
    coupling = -divergence.assemble(velocity, pressure)
    matrix = sp.block_array([[vector_laplace.assemble(velocity), coupling.T], [coupling, None]], format="csr")
    force = skfem.LinearForm(lambda v, w: 10 * w.x[0] * v[1]).assemble(velocity)
    load = np.concatenate([force, 0.1 * _source.assemble(pressure)])
    free = np.setdiff1d(np.arange(len(load)), velocity.get_dofs().all())
    return _singular(matrix[free][:, free], load[free], nullity=1, amg=False)


@_problem
def curl_curl():
    """Edge elements. Every gradient is in the kernel, and the current is not free of divergence."""
    mesh = skfem.MeshTet.init_tensor(_ticks(4), _ticks(4), _ticks(4))
    basis = skfem.Basis(mesh, skfem.ElementTetN0())
    matrix = skfem.BilinearForm(lambda u, v, w: dot(curl(u), curl(v))).assemble(basis)
    load = skfem.LinearForm(lambda v, w: (w.x[0] - w.x[1]) * v[0] + w.x[0] * w.x[2] * v[1]).assemble(basis)
    return _singular(matrix, load, nullity=int(mesh.nvertices) - 1, amg=False)


@_problem
def coefficient_jumps():
    """Pure Neumann, with four islands that conduct 1e5 times better than their surroundings."""
    basis = _square(24)
    centres = basis.mesh.p[:, basis.mesh.t].mean(axis=1)
    conductivity = np.where((np.floor(5 * centres) % 2 == 1).all(axis=0), 1e5, 1.0)[:, None]
    matrix = skfem.BilinearForm(lambda u, v, w: conductivity * dot(grad(u), grad(v))).assemble(basis)
    return _singular(matrix, _source.assemble(basis), nullity=1, amg=True)


@_problem
def convection_diffusion():
    """Pure Neumann. The kernel is the constants, but that of the transpose is not."""
    basis = _square(22)
    wind = skfem.BilinearForm(lambda u, v, w: (grad(u)[0] + 0.5 * grad(u)[1]) * v)
    matrix = 0.05 * laplace.assemble(basis) + wind.assemble(basis)
    return _singular(matrix, _source.assemble(basis), nullity=1, amg=False)


@_problem
def helmholtz():
    """An absorbing boundary makes it complex symmetric, indefinite and not Hermitian."""
    basis, wavenumber = _square(22), 12.0
    absorption = 1j * wavenumber * mass.assemble(basis.boundary())
    matrix = laplace.assemble(basis) - wavenumber**2 * mass.assemble(basis) - absorption
    return _nonsingular(matrix, _source.assemble(basis) * np.exp(3j * basis.doflocs[0]), amg=False)


@_problem
def penalty_rows():
    """One side is held at 1 + y by 1e30 on the diagonal. A truncated SVD would drop every other row."""
    basis = _square(22)
    x, y = basis.doflocs
    penalty = np.where(x == 0, 1e30, 0.0)
    matrix = laplace.assemble(basis) + sp.diags_array(penalty)
    return _nonsingular(matrix, _source.assemble(basis) + penalty * (1 + y), amg=True)


@_problem
def weak_spring():
    """A membrane held at one node, with a condition number near 1e12. Its drift is most of the answer."""
    basis = _square(22)
    spring = sp.coo_array(([5e-9], ([0], [0])), shape=(basis.N, basis.N))
    return _nonsingular(laplace.assemble(basis) + spring, _source.assemble(basis), amg=True)


@_problem
def weighted_gradient():
    """Differences along the edges of a mesh, with weights over two decades and noisy data."""
    mesh, rng = _square(18).mesh, np.random.default_rng(0)
    tails, heads = mesh.facets
    nodes = sp.eye_array(mesh.nvertices, format="csr")
    matrix = sp.diags_array(10 ** rng.uniform(-1, 1, len(tails))) @ (nodes[heads] - nodes[tails])
    data = matrix @ np.sin(3 * mesh.p[0] + 2 * mesh.p[1]) + 0.1 * rng.standard_normal(len(tails))
    return _singular(matrix, data, nullity=1, amg=True)
