"""The pseudo-inverse of a petsc4py Mat."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any, NoReturn, Self, Unpack

import numpy as np
from numpy import ndarray

from .._algebra.distributed.collective import together
from .._algebra.distributed.petsc import petsc
from .._factors.petsc import Analyses, has_mumps
from .._inputs import arrays
from .._inputs import petsc as inputs
from .._inputs.vocabulary import Settings, SolveOptions
from .._proximal.task import Step
from .._rank.is_null import are_null
from .job import Job, Orientation
from .null_space import null_basis
from .problem import Problem
from .pseudoinverse import PseudoInverse, converged, warned
from .result import Result

#: Of our PC in the options database, after that of a KSP.
PREFIX = "proxinv_"


class _SetUp:
    """One set of values of M, shared by P and its transpose."""

    def __init__(self, mat: Any, options: Mapping[str, Any], prefix: str) -> None:
        self.comm, self._prefix = inputs.communicator(mat), prefix
        with together(self.comm):
            self.space, self.shape = inputs.space_of(mat), mat.getSize()
            self.vectors = self.space.collectively(mat.createVecs)  # like x, and like d
            self._settings = inputs.settings(options, self.space, self.shape[1])
            self._preconditioner = options.get("preconditioner")
            self._analyses = Analyses()
            self.problem = self._problem(mat, None)

    def update(self, mat: Any) -> None:
        with together(self.comm):
            if not inputs.is_mat(mat):
                raise TypeError(f"the new M must be a Mat, as the old one is, not {type(mat).__name__}")
            inputs.require_like("the new M", mat, self.space, self.shape)
            problem = self._problem(mat, self.problem)
        self.problem = problem

    def _problem(self, mat: Any, previous: Problem | None) -> Problem:
        space, settings = self.space, self._settings
        self.free_garbage()
        wishes = inputs.wishes(mat, space, self._preconditioner, self._prefix)
        if self._preconditioner is not None and (settings.damp or settings.inner in ("cg", "direct")):
            other = "damp" if settings.damp else f"inner={settings.inner!r}"
            raise ValueError(f"preconditioner cannot be combined with {other} when M is a Mat")
        if settings.inner == "amg" and wishes.shell is not None and self._preconditioner is None:
            raise ValueError("inner='amg' needs entries, and M is a shell; give a Mat as preconditioner")
        self.require_meaning(settings)
        settings = inputs.with_attached(settings, mat, space)
        is_whole = space.comm.size == 1 and wishes.shell is None and not wishes.names_a_pc
        if previous is not None and previous.space.is_distributed == is_whole:
            previous = None
        if is_whole:
            return Problem(inputs.held_entries(mat, space), settings, previous)
        if settings.inner == "direct" and wishes.shell is not None:
            raise ValueError("inner='direct' needs entries, and M is a shell")
        if settings.inner == "direct" and not has_mumps():
            raise ValueError("inner='direct' needs a PETSc that was built with MUMPS")
        wishes = replace(wishes, analyses=Analyses(self._analyses))
        problem = Problem(inputs.scaled(mat, space, settings.structure), settings, previous, petsc=wishes)
        self._analyses = wishes.analyses
        return problem

    def free_garbage(self) -> None:
        """PETSc frees a parallel object that Python has dropped only when all ranks ask it to."""
        self.space.collectively(petsc().garbage_cleanup, self.vectors[0].getComm())

    def require_meaning(self, settings: Settings) -> None:
        for name in ("mu", "noise"):
            if getattr(settings, name) is not None and (settings.inner == "amg" or self._preconditioner):
                other = "preconditioner" if self._preconditioner else "inner='amg'"
                raise ValueError(f"{name} cannot be combined with {other} when M is a Mat")


class PETScInverse:
    """M† for a petsc4py ``Mat``. Made by `pinv`. Every call is collective."""

    def __init__(self, mat: Any, options: Mapping[str, Any], prefix: str = "") -> None:
        self._set_up, self._adjoint = _SetUp(mat, options, prefix + PREFIX), False

    @property
    def shape(self) -> tuple[int, int]:
        return self._set_up.shape[:: 1 if self._adjoint else -1]

    @property
    def T(self) -> Self:
        other = copy(self)
        other._adjoint = not self._adjoint
        return other

    H = T

    def solve(self, d: Any, **options: Unpack[SolveOptions]) -> Result:
        """As `PseudoInverse.solve`. Like d, x is a ``Vec`` or a dense ``Mat``."""
        return warned(self.quiet_result(d, options))

    def matvec(self, d: Any) -> Any:
        return converged(self.quiet_result(d, {})).x

    __matmul__ = dot = matmat = matvec

    def rmatvec(self, d: Any) -> Any:
        return self.T.matvec(d)

    rmatmat = rmatvec

    def quiet_result(self, d: Any, options: Mapping[str, Any]) -> Result:
        set_up, problem, space = self._set_up, self._set_up.problem, self._set_up.space
        with together(set_up.comm):
            set_up.free_garbage()
            # A start belongs to the space of x, which the transpose maps from.
            settings = replace(problem.settings, x0=None) if self._adjoint else problem.settings
            settings = inputs.settings(options, space, self.shape[0], settings)
            set_up.require_meaning(settings)
            D = arrays.dense("d", inputs.held_rows("d", d, space, self.shape[1]), copy=False)
            inputs.require_agreement(space, {"d": f"columns {D.shape[1:]}"})
            if space.anywhere(settings.callback is not None):
                settings = replace(settings, callback=self._with_petsc_objects(settings.callback))
            data = D[:, None] if D.ndim == 1 else D
            result = Job(problem, Orientation(self._adjoint), settings, data, D.ndim == 1).result()
            return replace(result, x=self._in_petsc(result.x))

    def _with_petsc_objects(self, callback: Callable[[Step], object] | None) -> Callable[[Step], None]:
        """Making x takes all ranks, though only some may have a callback."""

        def call(step: Step) -> None:
            step = replace(step, x=self._in_petsc(step.x))
            self._set_up.space.collectively(callback or id, step)

        return call

    def _in_petsc(self, X: ndarray) -> Any:
        space, like = self._set_up.space, self._set_up.vectors[self._adjoint]
        if X.ndim == 1:
            vector = space.collectively(like.duplicate)
            vector.setArray(X)
            return vector
        return space.dense_mat(X, like.getSize())

    def null_space(self) -> list[Any]:
        """An orthonormal basis of the null space of M, as ``NullSpace.create`` takes it."""
        with together(self._set_up.comm):
            basis = null_basis(self._set_up.problem, self._adjoint)
            return [self._in_petsc(vector) for vector in basis.T]

    def ignores(self, null_space: Any) -> bool:
        """Whether the part of a load in this ``NullSpace`` has no effect on x."""
        space, operator = self._set_up.space, self._set_up.problem.scaled.operator
        with together(self._set_up.comm):
            vectors = inputs.null_vectors("null_space", null_space, space, self.shape[1])
            assert vectors is not None
            return bool(are_null(operator.oriented(not self._adjoint), np.ascontiguousarray(vectors)).all())

    def update(self, M: Any) -> Self:
        """As `PseudoInverse.update`."""
        self._set_up.update(M)
        return self

    def __getattr__(self, name: str) -> NoReturn:
        if not name.startswith("_") and hasattr(PseudoInverse, name):
            raise AttributeError(f"{name} is not covered when M is a Mat; solve for a dense Mat of columns")
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    def __reduce__(self) -> NoReturn:
        raise TypeError("pickling is not covered when M is a Mat")


def solved_once(mat: Any, d: Any, options: Mapping[str, Any]) -> Result:
    """The set-up is freed before this returns."""
    result = PETScInverse(mat, options).quiet_result(d, {})
    petsc().garbage_cleanup(mat.getComm())
    return result
