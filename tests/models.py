"""Small models and dense answers that the tests of forms and operators share."""

from functools import cache

import builders
import numpy as np
import scipy.sparse as sp
import skfem
from scipy.sparse.linalg import LinearOperator
from skfem.models.poisson import laplace, mass

ROUTES, products_of, dense = builders.INNERS, builders.as_operator, builders.dense


class Counted(LinearOperator):
    """Counts its products. Without `backward` it is Hermitian."""

    def __init__(self, shape, forward, backward=None, dtype=float):
        super().__init__(dtype, shape)
        self._maps, self.products = (forward, backward or forward), 0

    @classmethod
    def of(cls, M):
        return cls(M.shape, M.dot, M.conj().T.dot, M.dtype)

    def _matvec(self, x, adjoint=False):
        self.products += 1
        return self._maps[adjoint](x.ravel())

    def _rmatvec(self, y):
        return self._matvec(y, adjoint=True)


def relative_error(x, answer):
    return np.linalg.norm(x - answer, axis=0) / np.linalg.norm(answer, axis=0)


def assert_solved(result, answer, rtol=1e-8):
    """The dense answer has a rounding error of its own."""
    assert result.converged
    assert np.all(relative_error(result.x, answer) <= np.minimum(rtol, result.error_estimate + 1e-11))


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def dense_pinv(matrix, mass=None):
    """With B = L Lᴴ, the weighted pseudo-inverse is the plain one of L⁻¹M L⁻ᴴ."""
    if mass is None:
        return np.linalg.pinv(dense(matrix), rcond=1e-12)
    root = np.linalg.inv(np.linalg.cholesky(dense(mass)))
    return root.conj().T @ dense_pinv(root @ dense(matrix) @ root.conj().T) @ root


def graded_square(cells, grading=1.5, element=None):
    ticks = np.linspace(0, 1, cells + 1) ** grading
    return skfem.Basis(skfem.MeshTri.init_tensor(ticks, ticks), element or skfem.ElementTriP1())


@cache
def neumann(cells, grading=1.5):
    """Stiffness and mass."""
    basis = graded_square(cells, grading)
    return sp.csr_array(laplace.assemble(basis)), sp.csr_array(mass.assemble(basis))


def grid_gradient(side):
    return builders.grid_gradient(side, side)


def laplacian(gradient, conductances):
    return sp.csr_array(gradient.T @ sp.diags_array(conductances) @ gradient)
