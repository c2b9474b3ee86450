"""PETSc's preconditioners: the caller's own PC, or the one that the options database names.

The probe's bounds hold only for a linear, symmetric B. Any PC but the default is tested for that.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, Self, cast

import numpy as np
from numpy import ndarray

from .._algebra.distributed.matrix import DistributedMatrix
from .._algebra.distributed.petsc import OnBlocks, is_unsupported, petsc
from .._algebra.distributed.ranks import Ranks
from .._algebra.matrix import without_zeros
from .._algebra.operator import Operator
from .._algebra.status import NotSemidefinite, RouteFailed
from .._factors.backend import Scales
from .._factors.petsc import Analyses
from .jacobi import scaling_by
from .normal import LONG_ROW, TIMES_THE_MEAN
from .preconditioner import Prepared
from .saddle import MOST_UNKNOWNS, dual_unknowns, is_mass_like

# The share of the diagonal that keeps the coarse levels, or the pivots, of a singular matrix positive.
_MARGIN = 1e-11
# Where the two null spaces differ, a cycle mixes them up, and must not magnify that so much.
_GENERAL_MARGIN = 1e-7
# A PC may miss symmetry and linearity by this much.
_LOOSELY = 1e-6
# A near-null vector that reaches no farther than this outside the others repeats them.
_REPEATED = 1e-8


class Role(Enum):
    """What a preconditioner is wanted for."""

    ENERGY = auto()  #: CG on a semidefinite M
    NORMAL = auto()  #: CG on the normal equations
    INDEFINITE = auto()  #: MINRES, for which it must be definite all the same
    GENERAL = auto()  #: BiCGStab


@dataclass(frozen=True)
class PetscWishes:
    prefix: str  #: of our PC in the options database
    options: dict[str, str]  #: those that have it and are for a PC, without it
    pc: Any = None  #: the caller's own
    nearby: DistributedMatrix | None = None  #: near M, or near the matrix of its normal equations
    shell: Any = None  #: M, if it has only products
    diagonal: ndarray | None = None  #: of that, if it gives one
    scales: Scales | None = None  #: of the rows and columns of M, which `pc` knows nothing of
    analyses: Analyses = field(default_factory=Analyses)

    @property
    def names_a_pc(self) -> bool:
        return bool(self.options) or self.pc is not None or self.nearby is not None

    def rescaled(self, rows: ndarray, columns: ndarray, shape: tuple[int, int]) -> Self:
        shorter, nearby = rows if shape[0] < shape[1] else columns, self.nearby
        scales = (rows, columns) if shape[0] == shape[1] else (shorter, shorter)
        if nearby is not None:
            nearby = nearby.rescaled(*((rows, columns) if nearby.shape == shape else scales))
        return replace(self, nearby=nearby, scales=scales)

    def preconditioners(
        self, operator: Operator, near_null: ndarray | None
    ) -> Iterator["PetscPreconditioner"]:
        """In the order in which to try them."""
        if self.pc is not None:
            yield CallersPC(self, operator)
        for matrix in self.nearby, operator.by_rows:
            if matrix is not None:
                yield OnEntries(self, operator, matrix, near_null)
        if self.shell is not None and self.options.get("pc_type") and operator.shape[0] == operator.shape[1]:
            yield OnShell(self, operator)
        yield Diagonal(self, operator)


class PetscPreconditioner(ABC):
    inner = "amg"
    words: str
    #: It was not made from M's entries, so its failure says nothing about M.
    is_foreign = True

    def __init__(self, wishes: PetscWishes, operator: Operator) -> None:
        self.wishes, self.operator, self.space = wishes, operator, cast(Ranks, operator.space)

    @property
    def is_chosen(self) -> bool:
        """By the caller."""
        return self.inner == "amg" and (self.is_foreign or bool(self.wishes.options))

    def suits(self, role: Role) -> bool:
        return True

    @abstractmethod
    def build(self, role: Role) -> Prepared:
        """Raises `RouteFailed`."""

    def build_adjoint(self) -> Prepared:
        """For BiCGStab on Mᴴ. Not every PC has a transpose, so this is one of ours."""
        kinds = PetscWishes(self.wishes.prefix, self.wishes.options).preconditioners(
            self.operator.adjoint, None
        )
        return next(kind for kind in kinds if kind.suits(Role.GENERAL)).build(Role.GENERAL)

    def _new_pc(self, mat: Any, dual: ndarray | None = None) -> Any:
        """GAMG, unless the options say otherwise. A field split parts the `dual` unknowns off."""
        PETSc, space = petsc(), self.space
        pc = space.collectively(PETSc.PC().create, space.comm)
        pc.setOptionsPrefix(self.wishes.prefix)
        pc.setOperators(mat)
        space.collectively(pc.setType, self.wishes.options.get("pc_type") or "gamg")
        if dual is not None and pc.getType() == "fieldsplit":
            places = space.places(mat.getSize()[0]).astype(PETSc.IntType)
            for name, part in ("0", ~dual), ("1", dual):
                members = space.collectively(PETSc.IS().createGeneral, places[part], space.comm)
                pc.setFieldSplitIS((name, members))
        space.collectively(pc.setFromOptions)
        return pc

    def _applied(self, pc: Any, foreign: bool, adjoint: bool = False) -> OnBlocks:
        self.space.collectively(pc.setUp)
        source, target = self.space.collectively(pc.getOperators()[1].createVecs)
        return OnBlocks(self.space, pc.applyTranspose if adjoint else pc.apply, source, target, foreign)

    def _tested(self, pc: Any, role: Role, scales: Scales | None = None, adjoint: bool = False) -> Prepared:
        """With the sign and about the size of an inverse in our units."""
        apply, space, operator = self._applied(pc, True, adjoint), self.space, self.operator.oriented(adjoint)
        before, after = (1.0, 1.0) if scales is None else (1 / side[:, None] for side in scales)
        # Loads in the range, since B may be huge along a null vector.
        side = operator.oriented(operator.shape[0] > operator.shape[1])
        loads = side.apply(side.random(2, "preconditioner test"))
        loads = np.column_stack([loads, loads.sum(axis=1)])
        with np.errstate(all="ignore"):
            images = after * apply(before * loads)
            size = space.norm(images) / space.norm(loads)
            if not 0 < size < np.inf:
                raise self._refusal("gives NaN, infinity or zero")
            images /= size
        energies = space.gram(loads, images)
        # Random vectors have about this inner product.
        allowed = _LOOSELY * abs(energies.diagonal()).max() / side.shape[0] ** 0.5
        if abs(energies[:, 2] - energies[:, 0] - energies[:, 1]).max() > allowed:
            raise self._refusal("is not linear, as one with an inner Krylov method is not")
        if role is not Role.GENERAL and abs(energies[0, 1] - energies[1, 0]) > allowed:
            # BiCGStab takes MINRES's place, and needs no symmetry.
            raise RouteFailed if role is Role.INDEFINITE else self._refusal("is not symmetric")
        after = after * np.copysign(1 / size, energies[0, 0])
        return Prepared.of_map(lambda G: after * apply(before * G))

    def _refusal(self, fault: str) -> RouteFailed:
        warnings.warn(f"{self.words} {fault}, and is not used", UserWarning, stacklevel=1)
        return RouteFailed()


class CallersPC(PetscPreconditioner):
    def __init__(self, wishes: PetscWishes, operator: Operator) -> None:
        super().__init__(wishes, operator)
        self.words = f"the caller's {wishes.pc.getType()}"

    def build(self, role: Role) -> Prepared:
        return self._tested(self.wishes.pc, role, self.wishes.scales)

    def build_adjoint(self) -> Prepared:
        scales = self.wishes.scales
        try:
            return self._tested(self.wishes.pc, Role.GENERAL, scales and (scales[1], scales[0]), adjoint=True)
        except petsc().Error as error:
            if not is_unsupported(error):
                raise
        return super().build_adjoint()


class OnEntries(PetscPreconditioner):
    """GAMG, or what the options name, on a matrix that is made from M or from one near it."""

    def __init__(
        self, wishes: PetscWishes, operator: Operator, matrix: DistributedMatrix, near_null: ndarray | None
    ) -> None:
        super().__init__(wishes, operator)
        self._matrix, self._near_null, self.is_foreign = matrix, near_null, matrix is not operator
        self.words = (
            f"PETSc's {wishes.options.get('pc_type') or 'gamg'}" + " of a nearby matrix" * self.is_foreign
        )

    def suits(self, role: Role) -> bool:
        matrix = self._matrix
        if role is Role.GENERAL:
            return bool(self.wishes.options) or not self.space.count(
                (matrix.diagonal < 0) | matrix.multipliers
            )
        if matrix.semidefinite_diagonal is not None:  # an indefinite M with such a diagonal is of no use
            return role is not Role.INDEFINITE or self.is_foreign
        if role is Role.NORMAL:
            return matrix.shape == self.operator.shape
        return role is Role.INDEFINITE and dual_unknowns(matrix) is not None  # type: ignore[arg-type]

    def build(self, role: Role) -> Prepared:
        matrix, options, dual = self._matrix, self.wishes.options, None
        if role is Role.INDEFINITE and matrix.semidefinite_diagonal is None:
            dual = dual_unknowns(matrix)  # type: ignore[arg-type]
        if matrix.shape[0] != matrix.shape[1]:
            matrix = normal_matrix(matrix.oriented(matrix.shape[0] < matrix.shape[1]))
        margin = _GENERAL_MARGIN if role is Role.GENERAL else _MARGIN
        # A Schur split needs the couplings, and makes its own approximation from them.
        if dual is None or options.get("pc_fieldsplit_type") != "schur":
            matrix = (matrix if dual is None else _saddle_blocks(matrix, dual)).made_definite(margin)
        mat = matrix.new_mat()
        del matrix
        if self._near_null is not None:
            self._attach_near_null_space(mat, self._near_null)
        pc = self._new_pc(mat, dual)
        if options:
            return self._tested(pc, role)
        apply = self._applied(pc, foreign=False)
        return Prepared(lambda shift, budget: apply)  # type: ignore[arg-type,return-value]

    def _attach_near_null_space(self, mat: Any, near_null: ndarray) -> None:
        space, vectors = self.space, []
        directions, sizes, _ = space.svd(near_null)
        for direction in directions[:, sizes > _REPEATED].T:
            vectors.append(space.collectively(mat.createVecRight))
            vectors[-1].setArray(direction)
        mat.setNearNullSpace(space.collectively(petsc().NullSpace().create, False, vectors, space.comm))


class OnShell(PetscPreconditioner):
    """What the options name, on a matrix that has only products."""

    def __init__(self, wishes: PetscWishes, operator: Operator) -> None:
        super().__init__(wishes, operator)
        self.words = f"PETSc's {wishes.options['pc_type']}"

    def build(self, role: Role) -> Prepared:
        return self._tested(self._new_pc(self.wishes.shell), role)


class Diagonal(PetscPreconditioner):
    """With the Schur complement's where it is zero, if there are entries to find that from."""

    inner = "cg"

    def __init__(self, wishes: PetscWishes, operator: Operator) -> None:
        super().__init__(wishes, operator)
        self.is_foreign = operator.by_rows is None and wishes.diagonal is not None
        self.words = "the diagonal" if operator.by_rows or self.is_foreign else "no preconditioner"

    def suits(self, role: Role) -> bool:
        return role is not Role.NORMAL and (role is not Role.ENERGY or self.words == "the diagonal")

    def build(self, role: Role) -> Prepared:
        matrix, space = self.operator.by_rows, self.space
        diagonal = self.wishes.diagonal if matrix is None else matrix.diagonal
        if diagonal is None or not space.count(diagonal):
            return Prepared.of_map(lambda G: G)
        sizes = abs(diagonal) / space.largest(abs(diagonal)) if matrix is None else matrix.pivot_sizes
        sizes = without_zeros(sizes, space)
        if role is not Role.GENERAL:
            return scaling_by(sizes)
        pivots = np.where(diagonal < 0, -sizes, sizes)[:, None]
        return Prepared.of_map(lambda G: G / pivots)


def normal_matrix(tall: DistributedMatrix) -> DistributedMatrix:
    """MᵀM, but that a row long enough to fill it adds only to the diagonal."""
    lengths, space = np.diff(tall.csr.indptr), tall.space
    is_long = lengths > max(LONG_ROW, TIMES_THE_MEAN * float(space.total(lengths.sum())) / tall.shape[0])
    if not space.count(is_long):
        return tall.gram()
    rest, long = (_part(tall, rows * 1.0, np.ones(tall.held_shape[1])) for rows in (~is_long, is_long))
    return rest.gram().shifted(long.adjoint.row_squares)


def _part(matrix: DistributedMatrix, rows: ndarray, columns: ndarray) -> DistributedMatrix:
    """Rescaled, and without the lines whose factor is zero."""
    return DistributedMatrix(matrix.space, matrix.shape, matrix.rescaled(rows, columns).full_rows)


def _saddle_blocks(matrix: DistributedMatrix, dual: ndarray) -> DistributedMatrix:
    """The blocks of `SaddleBlocks`, left in their places in one semidefinite matrix."""
    space, first, second = matrix.space, ~dual * 1.0, dual * 1.0
    sign = np.sign(float(space.total(first @ matrix.diagonal)))
    K, C = _part(matrix, sign * first, first), _part(matrix, -sign * second, second)
    if K.semidefinite_diagonal is None:
        raise NotSemidefinite
    weighted = _part(matrix, first * without_zeros(K.diagonal, space) ** -0.5, second)  # D^-½ Bᵀ
    schur = second * without_zeros(weighted.adjoint.row_squares + C.diagonal, space)
    if is_mass_like(K.shifted(second)):  # type: ignore[arg-type]
        return K.with_rows(weighted.gram().full_rows + C.full_rows).shifted(K.diagonal)
    if space.count(weighted.row_sizes) < MOST_UNKNOWNS * space.count(~dual):
        ties = _part(matrix, second / np.sqrt(schur + first), first)
        K = K.with_rows(K.full_rows + normal_matrix(ties).full_rows)
    return K.shifted(schur)
