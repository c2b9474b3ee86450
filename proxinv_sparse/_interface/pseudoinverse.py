"""The pseudo-inverse as a linear operator."""

import os
import warnings
from collections.abc import Iterator
from typing import Any, Literal, Self, Unpack, cast

import numpy as np
import scipy
import scipy.sparse as sp
from numpy import ndarray
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from .._forms.statistics import Quantity
from .._inputs import arrays
from .._inputs.options import as_given, checked_settings
from .._inputs.vocabulary import MatrixLike, Settings, SolveOptions
from .._runtime.team import Team
from .job import Job, Orientation
from .large import cluster, entries, saving
from .null_space import identified, logdet, null_basis
from .problem import Problem
from .result import ConvergenceError, ConvergenceWarning, Result, shortfall
from .solved import gathered
from .sweep import swept
from .view import View

_UPRIGHT = Orientation()
#: The default of an option of `update`, for which None has a meaning.
_UNCHANGED: Any = ...
_MATVEC_TAKES_ROWS = tuple(map(int, scipy.__version__.split(".")[:2])) >= (1, 18)


class PseudoInverse(LinearOperator):
    """The pseudo-inverse P of an m×n matrix M, as a ``LinearOperator`` of shape (n, m). Made by `pinv`.

    ``P @ d`` solves for x, and ``P.H`` and ``P.T`` are the adjoint and the transpose. They share one set-up,
    which is done when first needed. A call that returns a bare array raises `ConvergenceError` if it falls
    short.
    """

    __module__ = "proxinv_sparse"

    def __init__(self, source: "Problem | PseudoInverse", orientation: Orientation = _UPRIGHT) -> None:
        """P.H and P.T have P as their `source`, so that an update reaches them all."""
        self._source, self._orientation = source, orientation
        super().__init__(self.dtype, self._view.shape)

    @property
    def _owner(self) -> "PseudoInverse":
        return self._source if isinstance(self._source, PseudoInverse) else self

    @property
    def _view(self) -> View:
        """As it is now, out of reach of `update`."""
        return View(cast(Problem, self._owner._source), self._orientation)

    @property
    def dtype(self) -> np.dtype:
        return self._view.problem.dtype

    @dtype.setter
    def dtype(self, dtype: np.dtype) -> None:
        """SciPy sets it once, but it follows M."""

    def solve(self, d: ArrayLike | sp.sparray, **options: Unpack[SolveOptions]) -> Result:
        """The least-squares solution of least norm, with its error estimate.

        Options given here replace those of `pinv` for this solve. If it falls short, the best iterate is
        returned with a `ConvergenceWarning`.
        """
        return warned(self._view.job(d, options).result())

    def sweep(
        self, d: ArrayLike | sp.sparray, damps: ArrayLike, **options: Unpack[SolveOptions]
    ) -> list[Result]:
        """What `solve` would give at each of these dampings, in their order, from work that they share.

        The weights and the penalty are this object's, and its own damping is left as it is.
        """
        results = swept(self._view, d, damps, options)
        for result in results:
            warned(result)
        return results

    def columns(self, indices: ArrayLike | slice, **options: Unpack[SolveOptions]) -> ndarray:
        """The columns at `indices`, as an array of shape (n, k). A single integer gives shape (n, 1).

        It takes the options of `solve`, as `diagonal`, `entries` and `blocks` do.
        """
        picked = arrays.indices("indices", indices, self.shape[1]).ravel()
        return converged(entries.columns(self._view.with_options(options), picked)).x

    def toarray(self) -> ndarray:
        """The whole pseudo-inverse, dense.

        If it has fewer rows than columns, the rows are solved for, and ``rtol`` then holds for each row.
        ``columns(slice(None))`` always solves for columns.
        """
        return converged(entries.whole(self._view)).x

    def diagonal(self, **options: Unpack[SolveOptions]) -> ndarray:
        """The main diagonal. The error of an entry is within ``rtol`` times the norm of its column."""
        return converged(entries.diagonal(self._view.with_options(options))).x

    def entries(
        self, rows: ArrayLike | slice, cols: ArrayLike | slice, **options: Unpack[SolveOptions]
    ) -> ndarray:
        """What ``toarray()[rows, cols]`` would give: index arrays pair up, and ``np.ix_`` makes a submatrix.

        They come from the columns named, or the rows if they are fewer, or from a factor if that is cheaper.
        The error of an entry is within ``rtol`` times the norm of that column or row.
        """
        return converged(entries.entries(self._view.with_options(options), rows, cols)).x

    def variances(self) -> ndarray:
        """The diagonal of `covariance`: the variances of x, if each datum's is 1 over its weight."""
        return converged(
            entries.diagonal(self._view.statistic(Quantity.COVARIANCE, "variances"))
        ).x.real.copy()

    def covariance(self, rows: ArrayLike | slice, cols: ArrayLike | slice) -> ndarray:
        """Entries of (MᴴWM)†, or with a damping of (MᴴWM + damp²LᴴL)†, indexed as in `entries`.

        The error of an entry is within ``rtol`` times the norm of its column or row.
        """
        return converged(
            entries.entries(self._view.statistic(Quantity.COVARIANCE, "covariance"), rows, cols)
        ).x

    def leverages(self) -> ndarray:
        """The diagonal of the hat matrix M P. The error of each is within ``rtol`` times its square root.

        With correlated data M P is an oblique projection, and the norm of its column takes the root's place.
        """
        view = self._view.statistic(Quantity.HAT, "leverages")
        values = converged(entries.diagonal(view)).x
        return values if view.problem.is_correlated else values.real.copy()

    def blocks(
        self, columns: ArrayLike | slice | None = None, **options: Unpack[SolveOptions]
    ) -> Iterator[tuple[slice, ndarray]]:
        """Each slice of columns with its dense block, in order. Only a few are held at a time.

        Given `columns`, it solves for those alone, and the slices count among them.
        """
        view = self._view.with_options(options)
        picked = arrays.indices("columns", slice(None) if columns is None else columns, self.shape[1]).ravel()
        return _converged_blocks(view.unit_job(picked))

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        columns: ArrayLike | slice | None = None,
        diagonal: bool = False,
        force: bool = False,
        client: Any = None,
        progress: bool | None = None,
    ) -> saving.Saved:
        """Stream the pseudo-inverse to a ``.npy`` file or a ``.zarr`` store, a few blocks at a time.

        After an interruption the same call goes on from the finished blocks; until then the others read as
        NaN. If some block does not converge, the rest are written and `ConvergenceError` is raised.

        Parameters
        ----------
        path
            Its suffix chooses the format.
        columns
            Save only these.
        diagonal
            Save only the diagonal, as a vector; with ``columns``, only their entries of it.
        force
            Replace whatever else is at `path`, in place of raising ``FileExistsError``.
        client
            A ``dask.distributed.Client``, whose workers solve for the blocks and write them.
        progress
            Whether to show a progress bar. By default, on a terminal.

        Returns
        -------
        Saved
        """
        return saving.save(self._view, path, columns, diagonal, force, client, progress)

    def to_dask(self) -> Any:
        """A lazy Dask array in chunks of whole columns. A chunk is solved for each time it is computed."""
        return cluster.lazy_array(PseudoInverse(self._view.problem, self._orientation))

    def null_space(self) -> ndarray:
        """An orthonormal basis of the null space of M, of shape (n, nullity). ``P.H`` gives that of Mᴴ."""
        vectors = null_basis(self._view.problem, self._orientation.adjoint)
        return vectors.conj() if self._orientation.conjugate else vectors

    def identified(self) -> ndarray:
        """A mask of the unknowns that no null vector touches, so that every best fit gives them one value.

        Constraints count, and rows without weight do not. Nor does a damping or a penalty.
        """
        with Team(self._view.settings.threads):
            return identified(self._view.problem, self._orientation.adjoint)

    def logdet(self) -> float:
        """The sum of the logarithms of the singular values of M that are kept. It comes from a sparse factor.

        With weights or a damping it is half the log-determinant of MᴴWM + damp²LᴴL, taken on the null space
        of any constraints. The error is within ``rtol`` times the result or the rank, whichever is larger.
        """
        view = self._view.statistic(Quantity.COVARIANCE, "logdet")
        view.require_meaning(view.settings)
        with Team(view.settings.threads):
            return logdet(view.problem, self._orientation.adjoint)

    def update(
        self,
        M: MatrixLike | None = None,
        *,
        weights: MatrixLike | None = _UNCHANGED,
        penalty: MatrixLike | None = _UNCHANGED,
        damp: float | Literal["gcv"] = _UNCHANGED,
        preconditioner: MatrixLike | None = _UNCHANGED,
    ) -> Self:
        """Use new values of M or of these options from now on, in place. Returns this object.

        What is left out stays as it is, and None removes an option. The old hierarchy or factor serves for
        as long as it helps. The null space of a new M is checked anew. M is the matrix as it was given to
        `pinv`, even when called on ``P.H`` or ``P.T``. ``copy.copy(P)`` keeps the old one.
        """
        given = {"weights": weights, "penalty": penalty, "damp": damp, "preconditioner": preconditioner}
        changes, old = (
            {name: value for name, value in given.items() if value is not _UNCHANGED},
            self._view.problem,
        )
        with Team(old.settings.threads):
            self._owner._source = old.updated(M, changes)
        return self

    # SciPy's own dot, matvec and matmat would replace our errors with vaguer ones.
    def dot(self, x: Any) -> Any:
        return super().dot(x) if isinstance(x, LinearOperator) or np.isscalar(x) else self.matmat(x)

    def __matmul__(self, x: Any) -> Any:
        # From 1.18 on, SciPy would take a 0-d array for a scalar, and advise `*`.
        return super().__matmul__(x) if np.isscalar(x) else self.dot(x)

    def matmat(self, x: Any) -> ndarray:
        return converged(self._view.job(x).result()).x

    def matvec(self, x: Any) -> ndarray:
        """From SciPy 1.18 on, the vectors of a stack lie along its last axis. `matmat` takes columns."""
        if _MATVEC_TAKES_ROWS and not sp.issparse(x):
            stack, (n, m) = np.asanyarray(x), self.shape
            if stack.ndim > 1 and stack.shape[-1] == m and stack.shape != (m, 1):
                return self.matmat(stack.reshape(-1, m).T).T.reshape(*stack.shape[:-1], n)
        return self.matmat(x)

    def rmatmat(self, x: Any) -> ndarray:
        return self._adjoint().matmat(x)

    def rmatvec(self, x: Any) -> ndarray:
        return self._adjoint().matvec(x)

    _matmat, _matvec, _rmatmat, _rmatvec = matmat, matvec, rmatmat, rmatvec

    def _adjoint(self) -> "PseudoInverse":
        return PseudoInverse(self._owner, self._orientation.flipped(conjugate=False))

    def _transpose(self) -> "PseudoInverse":
        return PseudoInverse(self._owner, self._orientation.flipped(conjugate=True))

    def __getstate__(self) -> dict[str, Any]:
        """Only public names, so that any later release can open it. The set-up is done again."""
        if self._owner is not self:
            return {"owner": self._owner, **vars(self._orientation)}
        problem = self._view.problem
        return {"M": problem.matrix, "options": as_given(problem.settings), **vars(self._orientation)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        source = state["owner"] if "owner" in state else state.get("problem")
        if source is None:
            source = Problem(state["M"], checked_settings(state["options"]), checked=True)
        orientation = Orientation(state.get("adjoint", False), state.get("conjugate", False))
        PseudoInverse.__init__(self, source, orientation)

    @classmethod
    def _parcel(cls, name: str, packed: bytes) -> cluster.Parcel:
        """Pickles of `to_dask` arrays call this, so its name and arguments must stay."""
        return cluster.Parcel(None, name, packed)


def first_problem(M: MatrixLike, settings: Settings) -> Problem:
    """What pickles of the first release call."""
    return Problem(M, settings, checked=True)


def _converged_blocks(job: Job) -> Iterator[tuple[slice, ndarray]]:
    for span, part in job.blocks(job.settings.progress):
        if not part.converged:
            raise ConvergenceError(gathered(part.X, [part], part.inner))
        yield span, part.X


def converged(result: Result) -> Result:
    if not result.converged:
        raise ConvergenceError(result)
    return result


def warned(result: Result) -> Result:
    """Call this directly from a public function, so that the warning points at its caller."""
    if not result.converged:
        warnings.warn(shortfall(result), ConvergenceWarning, stacklevel=3)
    return result
