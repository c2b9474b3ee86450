"""Operators: sparse ones against their matrices and SciPy, and plain CG against SciPy's products."""

import time
from contextlib import suppress

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg

import proxinv_sparse as px

from . import peers, problems
from .measure import RTOL, checked, duration, error_of, table, timed

# A peer that would take minutes is timed for this long, and its iterations are counted on the matrix.
_TIMED_SECONDS = 2.0


class Counting(LinearOperator):
    """Counts and times the products of an operator that takes one vector at a time."""

    def __init__(self, M):
        super().__init__(M.dtype, M.shape)
        self.M, self.seconds = aslinearoperator(M), []  # a list, because threads may append to one safely

    def _timed(self, product, x):
        start = time.perf_counter()
        image = product(x.ravel())
        self.seconds.append(time.perf_counter() - start)
        return image

    def _matvec(self, x):
        return self._timed(self.M.matvec, x)

    def _rmatvec(self, y):
        return self._timed(self.M.rmatvec, y)


def cg_iterations(A, d, answer):
    """The fewest of SciPy's that bring the true error within the tolerance."""
    errors = []

    def watch(x):
        errors.append(error_of(x, answer))
        if errors[-1] <= RTOL:
            raise StopIteration

    with suppress(StopIteration):
        cg(A, d, rtol=0, maxiter=10**5, callback=watch)
    return len(errors)


def sparse_operators(side, solid_side):
    """Name, operator and matrix."""
    grid, rng = problems.poisson(side, 2).matrix, np.random.default_rng(0)
    yield "Grid", grid, grid
    order = rng.permutation(side**2)
    renumbered = grid[order][:, order]
    yield "Renumbered", renumbered, renumbered
    G = problems.weighted_gradient(side).sign()
    k = rng.uniform(1, 10, G.shape[0])

    def composed(v):
        return G.T @ (k * (G @ v))

    yield "Gᵀ(k·Gv)", LinearOperator(grid.shape, composed, composed), G.T @ sp.diags_array(k) @ G
    yield "Gradient G", G, G
    solid = problems.free_solid(solid_side).matrix
    yield "3D elasticity", solid, solid


def counted_solve(given, d):
    """The seconds for a solve, its x, and the operator that counted its products."""

    def solve():
        return px.lstsq(operator := Counting(given), d).x, operator

    seconds, (x, operator) = timed(solve, most=1)
    return seconds, x, operator


def against_matrices(plan):
    rows = []
    for name, given, matrix in sparse_operators(*((100, 10) if plan.quick else (1000, 32))):
        d = np.random.default_rng(1).standard_normal(matrix.shape[0])
        as_matrix, answer = timed(lambda matrix=matrix, d=d: px.lstsq(matrix, d).x, most=2)
        seconds, x, operator = counted_solve(given, d)
        checked(x, answer, 2 * RTOL)
        seconds, products = seconds - sum(operator.seconds), len(operator.seconds)
        times = [duration(as_matrix), duration(seconds), f"{seconds / as_matrix:.1f}"]
        rows.append([name, f"{matrix.shape[1]:,}", products, *times])
    header = ["Operator", "Unknowns", "Products", "As a matrix", "As an operator", "Ratio"]
    return table(header, rows)


def ngsolve_form(ng, refinements):
    """That of docs/examples/unassembled_ngsolve.py."""
    from netgen.geom2d import unit_square

    mesh = ng.Mesh(unit_square.GenerateMesh(maxh=0.045))
    for _ in range(refinements):
        mesh.Refine()
    space = ng.H1(mesh, order=1)
    u, v = space.TnT()
    energy = (1 + 9 * ng.x * ng.y) * ng.grad(u) * ng.grad(v) * ng.dx
    form, assembled = (ng.BilinearForm(energy, nonassemble=flag).Assemble() for flag in (True, False))
    source, target = form.mat.CreateRowVector(), form.mat.CreateColVector()

    def product(x):
        source.FV().NumPy()[:] = x
        with ng.TaskManager():
            target.data = form.mat * source
        return target.FV().NumPy().copy()

    matrix = sp.csr_array(tuple(np.array(part) for part in assembled.mat.CSR()))
    return LinearOperator(matrix.shape, product, product, dtype=float), matrix


def libraries(plan):
    """Name, operator, the matrix that CG would work on, and SciPy's method for so many iterations."""
    if ng := peers.optional("ngsolve"):
        operator, matrix = ngsolve_form(ng, 1 if plan.quick else 5)
        yield "Unassembled NGSolve form, `cg`", operator, matrix, lambda M, d, n: cg(M, d, rtol=0, maxiter=n)
    if pylops := peers.optional("pylops"):
        side = 60 if plan.quick else 900
        G = problems.weighted_gradient(side).sign()
        gradient = pylops.Gradient((side, side), kind="forward")
        # LSMR's error is never below that of CG on the normal equations, so this count favours it.
        yield "PyLops gradient, `lsmr`", gradient, sp.csr_array(G.T @ G), peers.lsmr_for


def against_scipy(plan):
    rows = []
    for name, given, matrix, peer in libraries(plan):
        rough = np.random.default_rng(1).standard_normal(matrix.shape[0])
        answer = px.lstsq(matrix, rough, rtol=1e-4).x
        d = given @ answer
        seconds, x, operator = counted_solve(given, d)
        checked(x, answer)
        products, iterations = len(operator.seconds), cg_iterations(matrix, matrix @ answer, answer)
        some = min(iterations, int(_TIMED_SECONDS / 2 / np.mean(operator.seconds)) + 5)
        start = time.perf_counter()
        peer(operator, d, some)
        theirs = (time.perf_counter() - start) * iterations / some
        times = [duration(seconds), f"{theirs:,.1f} s", f"{seconds / theirs:.2g}"]
        rows.append([name, f"{matrix.shape[0]:,}", products, *times])
    return table(["Operator and peer", "Unknowns", "Products", "Ours", "SciPy", "Ours / SciPy"], rows)


def operators(side):
    """Each with whether it is definite, and so is raced against `cg`."""
    rng, size = np.random.default_rng(0), side**2
    line = scipy.linalg.toeplitz(np.exp(-((np.arange(side) / 1.2) ** 2)))
    points = rng.random((size, 2))
    kernel = np.exp(-10 * ((points[:, None] - points) ** 2).sum(axis=2)) + 1e-3 * np.eye(size)
    tall, gradient = rng.standard_normal((2 * size, size)), problems.weighted_gradient(side)
    yield "Weighted gradient, nullity 1", gradient, False
    yield "Its adjoint", gradient.T.tocsr(), False
    yield "Gaussian blur", np.kron(line, line), True
    yield "Gaussian kernel with a ridge", kernel, True
    yield "Random tall", tall, False
    yield "The same with uneven columns", tall * 10 ** rng.uniform(-1, 1, size), False


def product_ratio(M, is_definite, inverse, D):
    """Our products per column, and their ratio to the peer's."""
    operator, answers = Counting(M), inverse @ D
    checked(px.lstsq(operator, D, inner="cg").x, answers)

    def peer_products(d, answer):
        if is_definite:
            return cg_iterations(M, d, answer)
        return 2 * peers.lsmr_iterations(M, d, lambda x: error_of(x, answer) <= RTOL) + 1

    ours = len(operator.seconds) / D.shape[1]
    return ours, ours / peer_products(D[:, 0], answers[:, 0])


def by_products_alone(plan):
    side, count = (12, 16) if plan.quick else (30, 256)
    rows = []
    for name, M, is_definite in operators(side):
        rng, inverse = np.random.default_rng(1), scipy.linalg.pinv(M.toarray() if sp.issparse(M) else M)
        units, height = np.eye(M.shape[0]), M.shape[0]
        loads = rng.standard_normal((height, 1)), units[:, rng.choice(height, count, False)], units[:, :count]
        row = [name, "×".join(map(str, M.shape)), "`cg`" if is_definite else "`lsmr`"]
        for D in loads:
            products, ratio = product_ratio(M, is_definite, inverse, D)
            row.append(f"{products:,.0f} ({ratio:.2f})")
        rows.append(row)
    columns = [f"{count} {kind} columns, each" for kind in ("scattered", "neighbouring")]
    return table(["Operator", "Shape", "Peer", "One column", *columns], rows)


def run(plan):
    return "\n\n".join(part(plan) for part in (against_matrices, against_scipy, by_products_alone))
