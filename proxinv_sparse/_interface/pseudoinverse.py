"""The pseudo-inverse as a linear operator."""

import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self, Unpack

import numpy as np
import scipy.sparse as sp
from numpy import ndarray
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from .._algebra.status import NO_MEMORY, UNPROBED, RouteFailed
from .._inputs import arrays
from .._inputs.options import checked_settings
from .._inputs.vocabulary import MatrixLike, Settings, SolveOptions
from .._proximal.null_space import explicit_null_space
from .._runtime.budget import Budget, OutOfTime
from .._runtime.sizes import require_memory
from .job import Job, Turn
from .large import cluster, entries, saving
from .problem import Problem
from .result import ConvergenceError, ConvergenceWarning, Result, shortfall
from .solved import Solved, gathered


@dataclass
class _Shared:
    """What P, P.H and P.T have in common, so that an update reaches them all."""

    problem: Problem


class PseudoInverse(LinearOperator):
    """M†, of shape (n, m). Made by `pinv`. The set-up is done when first needed, and kept."""

    def __init__(self, shared: _Shared, turn: Turn) -> None:
        self._shared, self._turn = shared, turn
        shape = shared.problem.shape
        super().__init__(shared.problem.dtype, shape if turn.adjoint else shape[::-1])

    @property
    def _problem(self) -> Problem:
        return self._shared.problem

    @property
    def _settings(self) -> Settings:
        settings = self._problem.settings
        # A start belongs to the space of x, which the adjoint maps from.
        return replace(settings, x0=None) if self._turn.adjoint and settings.x0 is not None else settings

    @property
    def _column_dtype(self) -> np.dtype:
        x0 = self._settings.x0
        return np.result_type(self._problem.dtype, float if x0 is None else x0)

    def _frozen(self) -> "PseudoInverse":
        """The same inverse with the same set-up, out of reach of `update`."""
        return PseudoInverse(_Shared(self._problem), self._turn)

    def solve(self, d: ArrayLike | sp.sparray, **options: Unpack[SolveOptions]) -> Result:
        """The least-squares solution of least norm, with its error estimate.

        Options given here replace those of `pinv` for this solve. If it falls short, the best iterate is
        returned with a `ConvergenceWarning`.
        """
        return warned(self._job(d, options).result(self._progress(options)))

    def _progress(self, options: SolveOptions) -> bool:
        return bool(options.get("progress", self._settings.progress))

    def _job(self, d: Any, options: SolveOptions | None = None) -> Job:
        settings = checked_settings(options, self._settings) if options else self._settings
        name = "the adjoint of M" if self._turn.adjoint else "M"
        data, is_vector = arrays.right_hand_sides(d, self.shape[::-1], name)
        job = Job(self._problem, self._turn, settings, data, is_vector)
        require_memory((job.size, job.count), job.dtype)  # sparse data may be far smaller than its answer
        return job

    def _unit_job(self, picked: ndarray, planned: int | None = None, **changes: Any) -> Job:
        """The job for these columns of the pseudo-inverse, with `changes` to the settings."""
        settings, count = replace(self._settings, **changes), self.shape[1]
        units = sp.csc_array(
            (np.ones(picked.size), picked, np.arange(picked.size + 1)), shape=(count, picked.size)
        )
        if settings.x0 is not None:
            starts = arrays.for_each_column("x0", arrays.vectors("x0", settings.x0, self.shape[::-1]), count)
            settings = replace(settings, x0=settings.x0 if starts.strides[1] == 0 else starts[:, picked])
        if settings.noise is not None:
            settings = replace(settings, noise=arrays.for_each_column("noise", settings.noise, count)[picked])
        return Job(self._problem, self._turn, settings, units, planned=planned)

    def columns(self, indices: ArrayLike | slice) -> ndarray:
        """These columns, as an array of shape (n, k). A single integer gives shape (n, 1)."""
        picked = arrays.indices("indices", indices, self.shape[1]).ravel()
        return converged(entries.columns(self, picked)).x

    def toarray(self) -> ndarray:
        """The whole pseudo-inverse, dense.

        If it has fewer rows than columns, the rows are solved for, and ``rtol`` then holds for each row.
        ``columns(slice(None))`` always solves for columns.
        """
        return converged(entries.whole(self)).x

    def diagonal(self) -> ndarray:
        """The main diagonal. The error of an entry is within ``rtol`` times the norm of its column."""
        return converged(entries.diagonal(self)).x

    def entries(self, rows: ArrayLike | slice, cols: ArrayLike | slice) -> ndarray:
        """What ``toarray()[rows, cols]`` would give: index arrays pair up, and ``np.ix_`` makes a submatrix.

        Only the columns named are solved for, or the rows if they are fewer. The error of an entry is
        within ``rtol`` times the norm of that column or row.
        """
        return converged(entries.entries(self, rows, cols)).x

    def blocks(self) -> Iterator[tuple[slice, ndarray]]:
        """Each slice of columns with its dense block, in order. Only a few are held at a time."""
        for span, part in self._unit_job(np.arange(self.shape[1])).blocks(self._settings.progress):
            if not part.converged:
                raise ConvergenceError(gathered(part.X, [part], part.inner))
            yield span, part.X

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
        """
        return saving.save(self._frozen(), path, columns, diagonal, force, client, progress)

    def to_dask(self) -> Any:
        """A lazy Dask array in chunks of whole columns. A chunk is solved for each time it is computed."""
        return cluster.lazy_array(self._frozen())

    def null_space(self) -> ndarray:
        """An orthonormal basis of the null space of M, of shape (n, nullity). ``P.H`` gives that of Mᴴ."""
        problem, size = self._problem, self.shape[0]
        if problem.scaled.is_zero:
            require_memory((size, size), self.dtype)
            return np.eye(size, dtype=self.dtype)
        try:
            basis = explicit_null_space(
                problem.undamped(self._turn.adjoint), Budget.starting_now(self._settings.max_time)
            ).basis
        except (RouteFailed, OutOfTime) as error:
            failure = error.failure if isinstance(error, RouteFailed) else UNPROBED
            if failure is NO_MEMORY:
                raise MemoryError("a dense basis of the null space does not fit in memory") from None
            unknown = np.full(1, np.inf)
            nothing = Solved(
                np.empty((size, 0)), unknown, unknown, unknown, [failure], self._settings.inner, []
            )
            raise ConvergenceError(gathered(nothing.X, [nothing], nothing.inner)) from None
        assert basis is not None
        vectors = basis.vectors.csr.toarray()
        return vectors.conj() if self._turn.conjugate else vectors

    def update(self, M: MatrixLike) -> Self:
        """Invert new values of M from now on, in place. Returns this object.

        The old hierarchy or factor serves for as long as it helps. The null space is checked anew. M is
        the matrix as it was given to `pinv`, even when called on ``P.H`` or ``P.T``.
        """
        self._shared.problem = Problem(M, self._problem.settings, previous=self._problem)
        self.dtype = self._problem.dtype
        return self

    # SciPy's own dot, matvec and matmat would replace our errors with vaguer ones.
    def dot(self, x: Any) -> Any:
        return super().dot(x) if isinstance(x, LinearOperator) or np.isscalar(x) else self.matvec(x)

    def __matmul__(self, x: Any) -> Any:
        # From 1.18 on, SciPy would take a 0-d array for a scalar, and advise `*`.
        return super().__matmul__(x) if np.isscalar(x) else self.dot(x)

    def matvec(self, x: Any) -> ndarray:
        return converged(self._job(x).result(bool(self._settings.progress))).x

    matmat = _matvec = _matmat = matvec

    def rmatvec(self, x: Any) -> ndarray:
        return self._adjoint().matvec(x)

    rmatmat = _rmatvec = _rmatmat = rmatvec

    def _adjoint(self) -> "PseudoInverse":
        return PseudoInverse(self._shared, Turn(not self._turn.adjoint, self._turn.conjugate))

    def _transpose(self) -> "PseudoInverse":
        return PseudoInverse(self._shared, Turn(not self._turn.adjoint, not self._turn.conjugate))

    def __reduce__(self) -> tuple[Any, ...]:
        return PseudoInverse, (self._shared, self._turn)


def pseudo_inverse(M: MatrixLike, settings: Settings) -> PseudoInverse:
    return PseudoInverse(_Shared(Problem(M, settings)), Turn())


def converged(result: Result) -> Result:
    if not result.converged:
        raise ConvergenceError(result)
    return result


def warned(result: Result) -> Result:
    """Call this directly from a public function, so that the warning points at its caller."""
    if not result.converged:
        warnings.warn(shortfall(result), ConvergenceWarning, stacklevel=3)
    return result
