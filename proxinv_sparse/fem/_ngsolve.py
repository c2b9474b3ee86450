"""The pseudo-inverse as an NGSolve matrix."""

from collections.abc import Mapping
from typing import Any

import ngsolve
import numpy as np
import scipy.sparse as sp
from netgen.meshing import NgException
from numpy import ndarray
from scipy.sparse.linalg import LinearOperator

from .._inputs import arrays, matrices
from .._inputs.vocabulary import MatrixLike
from .._interface.functions import pinv
from .._interface.pseudoinverse import PseudoInverse, converged
from .._interface.result import Result
from ._sequence import quiet_result

# An inverse is made to be applied again and again: in a time loop, an eigensolver or a preconditioner.
_EXPECTED_SOLVES = 100


class Inverse(ngsolve.BaseMatrix):
    def __init__(self, mat: Any, freedofs: Any, options: Mapping[str, Any]) -> None:
        super().__init__()
        if not isinstance(mat, ngsolve.BaseMatrix):
            raise TypeError(f"mat must be an NGSolve matrix, such as a.mat, not {type(mat).__name__}")
        if mat.height != mat.width:
            raise ValueError(f"mat must be square, but has shape {(mat.height, mat.width)}")
        self._mat, self._free = mat, _free_mask(mat, freedofs)
        self.result: Result | None = None  #: of the last solve, on the free degrees of freedom
        restricted: Any = {"solves": _EXPECTED_SOLVES, **options}
        for name, value in options.items():
            if value is not None and name in ("mass", "preconditioner"):
                restricted[name] = self._free_matrix(name, value)
            elif value is not None and name in ("x0", "guess", "null_space", "near_null_space"):
                restricted[name] = self._free_rows(name, value)
        self._inverse = pinv(self._free_matrix("mat", mat), **restricted)

    def _free_matrix(self, name: str, given: Any) -> MatrixLike:
        whole = _as_scipy(given) if isinstance(given, ngsolve.BaseMatrix) else given
        whole = whole if matrices.is_operator(whole) else arrays.compressed(name, whole)
        size = self._free.size
        if tuple(whole.shape) != (size, size):
            raise ValueError(f"{name} has shape {whole.shape}, but mat has {size} degrees of freedom")
        if self._free.all():
            return whole
        if sp.issparse(whole):
            return whole[self._free][:, self._free]
        pick = sp.eye_array(size, format="csr")[self._free]
        return LinearOperator(
            (pick.shape[0],) * 2,
            matvec=lambda x: pick @ whole.matvec(pick.T @ x),
            rmatvec=lambda x: pick @ whole.rmatvec(pick.T @ x),
            dtype=getattr(whole, "dtype", None),
        )

    def _free_rows(self, name: str, given: Any) -> ndarray:
        if isinstance(given, ngsolve.BaseVector):
            given = _values(given)
        elif isinstance(given, list | tuple) and given and isinstance(given[0], ngsolve.BaseVector):
            given = np.column_stack([_values(vector) for vector in given])
        stays_sparse = name == "null_space" and sp.issparse(given) and given.ndim == 2
        checked = arrays.compressed(name, given) if stays_sparse else arrays.dense(name, given)
        return arrays.vectors(name, checked, (self._free.size,) * 2)[self._free]

    def _solved(self, inverse: PseudoInverse, x: Any) -> ndarray:
        self.result = None
        self.result = quiet_result(inverse, self._free_rows("the vector", x)[:, 0], {})
        solution = np.zeros(self._free.size, self.result.x.dtype)
        solution[self._free] = converged(self.result).x
        return solution

    def Mult(self, x: Any, y: Any) -> None:
        np.copyto(_values(y), self._solved(self._inverse, x))

    def MultTrans(self, x: Any, y: Any) -> None:
        np.copyto(_values(y), self._solved(self._inverse.T, x))

    def MultAdd(self, scale: complex, x: Any, y: Any) -> None:
        _values(y)[:] += scale * self._solved(self._inverse, x)

    def MultTransAdd(self, scale: complex, x: Any, y: Any) -> None:
        _values(y)[:] += scale * self._solved(self._inverse.T, x)

    def Update(self) -> None:
        """Invert the values that the matrix has now, reusing the set-up while it helps."""
        self._inverse.update(self._free_matrix("mat", self._mat))

    def Height(self) -> int:
        return self._mat.height

    Width = Height

    def IsComplex(self) -> bool:
        return self._mat.is_complex

    def CreateRowVector(self) -> Any:
        return self._mat.CreateColVector()

    CreateColVector = CreateRowVector

    def CreateVector(self, col: bool = False) -> Any:
        return self._mat.CreateColVector()


def _values(vector: Any) -> ndarray:
    """A view of the vector's numbers."""
    return vector.FV().NumPy()


def _free_mask(mat: Any, freedofs: Any) -> ndarray:
    """One flag for each number in a vector. In a space made with ``dim``, a freedom has several."""
    size = _values(mat.CreateColVector()).size
    if freedofs is None:
        return np.ones(size, bool)
    flags = np.array(list(freedofs))
    if flags.dtype != bool or flags.shape != (mat.height,):
        raise ValueError(f"freedofs must be {mat.height} flags, one for each row of mat, as FreeDofs() gives")
    return np.repeat(flags, size // mat.height)


def _as_scipy(mat: Any) -> MatrixLike:
    if isinstance(mat, ngsolve.la.DiagonalMatrix):
        diagonal = mat.CreateColVector()
        diagonal[:] = 1
        return sp.diags_array(_values((mat * diagonal).Evaluate()).copy())
    return _entries(mat) if hasattr(mat, "CSR") else _products(mat)


def _entries(mat: Any) -> sp.csr_array:
    values, columns, starts = (np.array(part) for part in mat.CSR())
    rows, width = mat.entrysizes
    shape = mat.height * rows, mat.width * width
    stored = sp.bsr_array((values.reshape(-1, rows, width), columns, starts.astype(np.int64)), shape=shape)
    if "Symmetric" not in type(mat).__name__:
        return stored.tocsr()
    # Symmetric storage holds the lower triangle of blocks.
    return sp.csr_array(sp.tril(stored) + sp.tril(stored, -1).T)


def _products(mat: Any) -> LinearOperator:
    source, target = mat.CreateRowVector(), mat.CreateColVector()

    def product(operator: Any, x: ndarray) -> ndarray:
        _values(source)[:] = x
        target.data = operator * source
        return _values(target).copy()

    def adjoint_product(x: ndarray) -> ndarray:
        try:
            return product(mat.T, x.conj()).conj()
        except NgException as error:  # BDDC and multigrid offer no transpose
            raise NotImplementedError from error

    return LinearOperator(
        (_values(target).size, _values(source).size),
        matvec=lambda x: product(mat, x),
        rmatvec=adjoint_product,
        dtype=_values(target).dtype,
    )
