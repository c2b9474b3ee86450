"""PDE matrices with manufactured answers."""

from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg


@dataclass(frozen=True)
class Problem:
    name: str
    matrix: sp.csr_array
    kernel: np.ndarray  # orthonormal columns; none if the matrix is nonsingular

    @property
    def size(self):
        return self.matrix.shape[0]

    def projected(self, x):
        return x - self.kernel @ (self.kernel.T @ x)

    def load_and_answer(self):
        """A load out of balance, made from an answer that is the rough response to a random load."""
        rng = np.random.default_rng(0)
        random = self.projected(rng.standard_normal(self.size))
        answer = self.projected(cg(self.matrix, random, rtol=1e-2, maxiter=1000)[0])
        load = self.matrix @ answer
        imbalance = self.kernel @ rng.standard_normal(self.kernel.shape[1])
        return load + 0.1 * np.linalg.norm(load) * imbalance, answer


def canonical(matrix):
    matrix = sp.csr_array(matrix)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix


def kron(factors):
    return reduce(lambda left, right: sp.kron(left, right, format="csr"), factors)


def poisson(side, dimensions):
    """Finite differences on a grid, with Dirichlet boundaries."""
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    terms = (
        kron([line if axis == along else sp.eye_array(side) for axis in range(dimensions)])
        for along in range(dimensions)
    )
    return Problem(f"{dimensions}D Poisson", canonical(sum(terms)), np.empty((side**dimensions, 0)))


def neumann_tetrahedra(side):
    """Linear elements on a cube of tetrahedra with jittered nodes, with no boundary condition."""
    import skfem
    from skfem.models.poisson import laplace

    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, side)] * 3)
    nodes = mesh.p + np.random.default_rng(0).uniform(-0.15, 0.15, mesh.p.shape) / side
    matrix = laplace.assemble(skfem.Basis(skfem.MeshTet(nodes, mesh.t), skfem.ElementTetP1(), intorder=0))
    return Problem("3D Neumann, tetrahedra", canonical(matrix), np.full((side**3, 1), side**-1.5))


def elastic_bricks(shape, lame, shear):
    """The stiffness of a grid of nodes joined by trilinear unit cubes, and its orthonormal rigid motions."""

    def along(side, in_test, in_trial):
        element = {
            (True, True): [[1.0, -1.0], [-1.0, 1.0]],
            (True, False): [[-0.5, -0.5], [0.5, 0.5]],
            (False, True): [[-0.5, 0.5], [-0.5, 0.5]],
            (False, False): [[1 / 3, 1 / 6], [1 / 6, 1 / 3]],
        }[in_test, in_trial]
        places = (sp.eye_array(side - 1, side, k=k) for k in (0, 1))
        return sum(element[i][j] * a.T @ b for (i, a), (j, b) in product(enumerate(places), repeat=2))

    def derivatives(test, trial):
        return kron([along(side, axis == test, axis == trial) for axis, side in enumerate(shape)])

    laplacian = sum(derivatives(axis, axis) for axis in range(3))
    matrix = 0
    for i, j in product(range(3), repeat=2):
        part = lame * derivatives(i, j) + shear * derivatives(j, i)
        part = part + shear * laplacian if i == j else part
        matrix = matrix + sp.kron(part, sp.coo_array(([1.0], ([i], [j])), shape=(3, 3)), format="csr")
    points = np.indices(shape).reshape(3, -1).T - (np.array(shape) - 1) / 2
    modes = [np.tile(axis, len(points)) for axis in np.eye(3)]
    modes += [np.cross(axis, points).ravel() for axis in np.eye(3)]
    return canonical(matrix), np.column_stack([mode / np.linalg.norm(mode) for mode in modes])


def free_solid(side):
    """Linear elasticity on a cube of bricks, with no support."""
    return Problem("Free 3D solid", *elastic_bricks([side] * 3, lame=1.5, shear=1.0))


def weighted_gradient(side):
    """Differences along the edges of a square grid, with weights between 0.1 and 10. Its nullity is 1."""
    line, eye = sp.eye_array(side - 1, side, k=1) - sp.eye_array(side - 1, side), sp.eye_array(side)
    gradient = sp.vstack([sp.kron(line, eye), sp.kron(eye, line)])
    weights = 10 ** np.random.default_rng(0).uniform(-1, 1, gradient.shape[0])
    return canonical(sp.diags_array(weights) @ gradient)
