"""The operator that solvers are asked about, with the caller's options and what solvers share."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from .._algebra.matrix import Matrix
from .._algebra.normal_form import rows_of_square_part, symmetrising_weights, with_zero_columns
from .._algebra.operator import Operator
from .._algebra.short_null import ShortNullVectors, null_among, real_parts
from .._factors.augmented import augmented_elimination
from .._factors.backend import Pattern, Symmetry
from .._factors.elimination import Elimination
from .._preconditioners.normal import normal_diagonal, normal_matrix
from .._preconditioners.petsc import PetscWishes
from .._preconditioners.preconditioner import product_seconds
from .._proximal.setup import Reusable
from .._rank.is_null import Cut
from .._rank.scaling import Scaling
from .._runtime.budget import Budget
from .._runtime.lazy import lazy

# With fewer entries, a factor finds and counts even a vast null space in a fraction of a second.
_WORTH_A_SAMPLE = 15_000


@dataclass(frozen=True)
class SolverOptions:
    inner: str = "auto"
    structure: str = "auto"
    rcond: float | None = None
    nearby: Matrix | None = None  #: a matrix near M
    approximate_inverse: Operator | None = None
    near_null_space: ndarray | None = None
    null_candidates: ndarray | None = None  #: of the shorter side; they are tested before use
    sigma_min: float = 0.0  #: known to be at most the smallest singular value
    has_sharp_bound: bool = False  #: so that no probe need look for a better one
    reusable: Reusable | None = None
    #: A matrix near that of the normal equations on the shorter side, or an operator for its inverse.
    of_normal: Operator | None = None
    declared_null: ndarray | None = None  #: orthonormal vectors that must count as null
    sparse_null: Matrix | None = None  #: many candidates for null vectors
    precision: float = 0.0  #: to which the entries seem to have been rounded
    petsc: PetscWishes | None = None  #: if M is spread over ranks
    solves: int = 1  #: the loads that the set-up should expect, in all its calls
    stages: ndarray | None = None  #: of the unknowns of a saddle point, in the order of its Schur complements

    def without_preconditioners(self) -> "SolverOptions":
        return replace(self, nearby=None, approximate_inverse=None, of_normal=None, reusable=None)


class System:
    def __init__(self, operator: Operator, options: SolverOptions, units: Scaling | None = None) -> None:
        """`units` brought the caller's matrix to `operator`, if this is a `normal_form`."""
        self.operator, self.options, self.units = operator, options, units
        self.matrix: Matrix | None = operator.entries
        self.semidefinite = options.structure != "general" and operator.semidefinite_diagonal is not None
        self.wide, self.square = operator.shape[0] < operator.shape[1], operator.shape[0] == operator.shape[1]
        #: Singular values that are not rounding may have to be dropped.
        self.truncates = options.rcond is not None

    @property
    def tall(self) -> Operator:
        """Probes run on the shorter side, where a null vector means a deficient rank."""
        return self.operator.oriented(self.wide)

    @lazy
    def cut(self) -> Cut:
        return Cut.of(self.operator, self.options.rcond)

    @lazy
    def scaling(self) -> Scaling | None:
        if (matrix := self.operator.by_rows) is None:
            return None
        return Scaling.of(matrix) if self.square else Scaling.of_shorter_side(matrix)

    @lazy
    def far_units(self) -> Scaling | None:
        """Those of M, if they are too far apart for norms to mean much. `rcond` is about M as it stands."""
        if self.truncates or self.units is not None or self.scaling is None:
            return None
        return self.scaling.units(self.operator.by_rows)

    @lazy
    def _rescaled(self) -> "System | None":
        return None if self.far_units is None else self._in_units(self.far_units)

    @lazy
    def _symmetrised(self) -> "System | None":
        matrix = self.operator.by_rows
        if (
            matrix is None
            or not self.square
            or self.truncates
            or (weights := symmetrising_weights(matrix)) is None
        ):
            return None
        symmetric = matrix.rescaled(weights, ones := np.ones(weights.size))
        units = Scaling.of(symmetric).units(symmetric) or Scaling(ones, ones, matrix.space)
        return self._in_units(Scaling(weights * units.rows, units.columns, matrix.space))

    @property
    def rescaled(self) -> "System":
        """For solvers that judge by norms."""
        return self._rescaled or self

    @property
    def normal_form(self) -> "System":
        """The same, but symmetric if factors for the rows make it so."""
        return (None if self.options.structure == "general" else self._symmetrised) or self.rescaled

    @lazy
    def padded(self) -> "tuple[System, ndarray] | None":
        """The tall matrix made square, if a few zero columns do that, and a mask of its own columns."""
        options = self.options
        is_guided = any((options.nearby, options.approximate_inverse, options.of_normal, options.sigma_min))
        if self.matrix is None or self.truncates or is_guided:
            return None
        if (kept := rows_of_square_part(tall := self.tall.entries)) is None:
            return None
        added = np.zeros((kept.size, np.count_nonzero(~kept)), tall.dtype)
        added[~kept] = np.eye(added.shape[1])
        options = SolverOptions(options.inner, "general", null_candidates=added, solves=options.solves)
        return System(with_zero_columns(tall, kept), options), kept

    def _in_units(self, units: Scaling) -> "System":
        matrix, options = self.operator.by_rows, self.options

        def converted(vectors: ndarray | None, scales: ndarray) -> ndarray | None:
            if vectors is None:
                return None
            scaled = np.ascontiguousarray(vectors / scales[:, None])
            return scaled / matrix.space.norms(scaled)

        sparse, least = options.sparse_null, matrix.space.least
        options = replace(
            options.without_preconditioners(),
            sparse_null=sparse and sparse.rescaled(1 / units.columns, np.ones(sparse.shape[1])),
            near_null_space=converted(options.near_null_space, units.columns),
            null_candidates=converted(options.null_candidates, units.oriented(self.wide).columns),
            sigma_min=options.sigma_min * least(abs(units.rows)) * least(units.columns),
            petsc=options.petsc and options.petsc.rescaled(units.rows, units.columns, matrix.shape),
        )
        return System(matrix.rescaled(units.rows, units.columns), options, units)

    @property
    def product_seconds(self) -> float:
        """An operator's is a guess, since no clock is read."""
        if self.matrix is None and (spread := self.operator.by_rows) is not None:
            return spread.product_seconds
        return 3e-5 + 1e-8 * sum(self.operator.shape) if self.matrix is None else product_seconds(self.matrix)

    @lazy
    def normal(self) -> Matrix:
        return normal_matrix(self.tall.entries)

    @lazy
    def normal_diagonal(self) -> Matrix:
        return normal_diagonal(self.tall.entries)

    @lazy
    def elimination(self) -> Elimination:
        """Of a square M once it is equilibrated."""
        matrix, scaling, stages = self.operator.entries, self.scaling, self.options.stages
        assert scaling is not None

        def pattern() -> Pattern:  # it must not hold this object, which holds it
            scaled = matrix.rescaled(scaling.rows, scaling.columns)
            scaled.__dict__.update({name: vars(matrix)[name] for name in ("walk",) if name in vars(matrix)})
            return Pattern(scaled, Symmetry.of(matrix), matrix.semidefinite_diagonal is not None, stages)

        return Elimination(pattern, matrix.shape[0], matrix.csr.nnz, self.options.solves)

    @lazy
    def augmented_elimination(self) -> Elimination:
        return augmented_elimination(self.tall.entries)

    @lazy
    def short_null(self) -> ShortNullVectors | None:
        """A search that a sample has shown to be worth making. With eddy currents it is in one part of M."""
        matrix = self.matrix
        if matrix is None or matrix.csr.nnz < _WORTH_A_SAMPLE or self.truncates or not self.square:
            return None
        is_given = self.options.sparse_null is not None
        if not (not is_given if matrix.is_hermitian else matrix.is_symmetric) or matrix.multipliers.any():
            return None
        return next((search for search in map(ShortNullVectors, real_parts(matrix)) if search.are_many), None)

    @property
    def has_sparse_null(self) -> bool:
        return self.options.sparse_null is not None or self.short_null is not None

    def gradient(self, budget: Budget) -> Matrix:
        found = self.options.sparse_null if self.short_null is None else self.short_null.found(budget)
        assert found is not None
        return found

    def sparse_null(self, budget: Budget) -> Matrix | None:
        if self.options.sparse_null is not None or self.short_null is None:
            return self.options.sparse_null
        matrix, gradient = self.operator.entries, self.gradient(budget)
        return gradient if matrix.is_hermitian else null_among(matrix, gradient)
