"""Spread SciPy's matrices over the ranks, and bring answers back. Every rank holds the whole problem."""

import warnings

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

import proxinv_sparse as px

WORLD = MPI.COMM_WORLD
LAST = WORLD.rank == WORLD.size - 1


def share(size, block=1):
    """Uneven. On three ranks the first holds nothing, and on four the third."""
    weights = {1: [1], 2: [2, 3], 3: [0, 1, 2], 4: [3, 1, 0, 2]}.get(WORLD.size, [1] * WORLD.size)
    ends = size // block * np.cumsum([0, *weights]) // sum(weights) * block
    return slice(*map(int, ends[WORLD.rank : WORLD.rank + 2]))


def sizes(size, block=1):
    return share(size, block).stop - share(size, block).start, size


def mat(M, block=1):
    rows = sp.csr_array(M, dtype=float)[share(M.shape[0], block)]
    rows.sum_duplicates()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ([sizes(size, block) for size in M.shape], block, csr=csr)


def vec(x, block=1):
    """A Vec, or a dense Mat for several columns."""
    if x.ndim == 1:
        vector = PETSc.Vec().createMPI(sizes(x.size, block), block)
        vector.setArray(x[share(x.size, block)])
        return vector
    dense = PETSc.Mat().createDense((sizes(len(x), block), (None, x.shape[1])))
    dense.assemble()
    if x[share(len(x), block)].size:
        dense.getDenseArray()[:] = x[share(len(x), block)]
    return dense


def whole(x):
    if isinstance(x, PETSc.Vec):
        return np.concatenate(WORLD.allgather(x.getArray(readonly=True).copy()))
    shape = x.getLocalSize()[0], x.getSize()[1]
    return np.vstack(WORLD.allgather(x.getDenseArray().copy() if all(shape) else np.empty(shape)))


class OnlyMult:
    def __init__(self, inner):
        self.inner, self.products = inner, 0

    def mult(self, mat, x, y):
        self.products += 1
        self.inner.mult(x, y)


class WithTranspose(OnlyMult):
    def multTranspose(self, mat, x, y):
        self.inner.multTranspose(x, y)


class WithDiagonal(OnlyMult):
    def getDiagonal(self, mat, diagonal):
        self.inner.getDiagonal(diagonal)


def shell(M, kind=WithTranspose):
    inner = mat(M)
    return PETSc.Mat().createPython(inner.getSizes(), kind(inner)).setUp()


def attempt(A, d, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", px.ConvergenceWarning)
        return px.lstsq(A, d, **options)


def error_of(x, answer):
    return np.linalg.norm(whole(x) - answer, axis=0) / np.linalg.norm(answer, axis=0)


def assert_honest(result, answer, uncertainty=1e-12):
    """The estimate covers the error, and all ranks tell the same story."""
    told = (
        result.status,
        result.method,
        result.nullity,
        result.inner_iterations,
        np.max(result.error_estimate),
    )
    assert len(set(WORLD.allgather(told))) == 1
    assert np.all(error_of(result.x, answer) <= result.error_estimate + uncertainty), result


def assert_solved(result, answer, rtol=1e-8, uncertainty=1e-12):
    assert result.converged and np.max(result.error_estimate) <= rtol, result
    assert_honest(result, answer, uncertainty)


def solved(ksp, load, x=None):
    x = x or ksp.getOperators()[0].createVecRight()
    ksp.solve(vec(load), x)
    return x
