"""Check petsc4py's objects, and take from each the rows that this rank holds. All of this is collective."""

import sys
from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._algebra import blocks
from .._algebra.distributed.collective import meet
from .._algebra.distributed.matrix import DistributedMatrix
from .._algebra.distributed.petsc import OnBlocks, is_unsupported, options_under, petsc
from .._algebra.distributed.ranks import Ranks
from .._preconditioners.petsc import PetscWishes
from .._runtime.extras import import_extra
from . import arrays, operators
from .callbacks import Convention
from .matrices import Scaled
from .options import checked_settings
from .vocabulary import Settings

# PETSc turns these into AIJ from their entries. Any other it would apply to every unit vector.
_WITH_ENTRIES = {"is", "diagonal", "constantdiagonal"} | {
    f"{where}{storage}" for where in ("seq", "mpi") for storage in ("aij", "baij", "sbaij", "sell", "dense")
}
_SHELL = Convention("mult", "multTranspose", may_lack_adjoint=False)
_NOT_COVERED = {
    "mass": "",
    "weights": "scale the rows of M and d by their roots",
    "penalty": "stack it below M",
    "constraints": "",
    "targets": "",
}


def _is_a(kind: str, given: Any) -> bool:
    PETSc = sys.modules.get("petsc4py.PETSc")
    return PETSc is not None and isinstance(given, getattr(PETSc, kind))


def is_mat(given: Any) -> bool:
    return _is_a("Mat", given)


def communicator(mat: Any) -> Any:
    import_extra("mpi4py.MPI", "petsc", "A solve in PETSc")
    if not mat:
        raise ValueError("M is a Mat that was never created, or has been destroyed")
    return mat.getComm().tompi4py()


def space_of(mat: Any) -> Ranks:
    if (scalar := np.dtype(petsc().ScalarType)) != np.float64:
        raise TypeError(f"PETSc was built for {scalar}, and only real double precision is covered")
    comm = communicator(mat)
    _require_assembled("M", mat)
    shape, rows, columns = mat.getSize(), mat.getOwnershipRange(), mat.getOwnershipRangeColumn()
    if shape[0] == shape[1] and rows != columns:
        raise ValueError(
            "M is square, but its rows and columns are laid out differently, which is not covered"
        )
    meet(comm)
    return Ranks(comm, shape, range(*rows), range(*columns))


def _require_assembled(name: str, mat: Any) -> None:
    if not mat.isAssembled():
        raise ValueError(f"{name} is not assembled; call its assemble(), or setUp() on a shell")


def _require_ranks(name: str, given: Any, space: Ranks) -> None:
    from mpi4py import MPI

    if not given:
        raise ValueError(f"{name} was never created, or has been destroyed")
    if space.comm.Compare(given.getComm().tompi4py()) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError(f"{name} and M are on different communicators")


def _require_layout(name: str, sizes: tuple[int, int], space: Ranks, size: int) -> None:
    if sizes[1] != size:
        raise ValueError(f"{name} has {sizes[1]} rows, but must have {size} to fit M")
    if sizes[0] != space.held(size):
        raise ValueError(
            f"{name} is not laid out like M: rank {space.comm.rank} holds {sizes[0]} of its rows, "
            f"and must hold {space.held(size)}"
        )


def require_like(name: str, mat: Any, space: Ranks, shape: tuple[int, int]) -> None:
    _require_ranks(name, mat, space)
    _require_assembled(name, mat)
    if mat.getSize() != shape:
        raise ValueError(f"{name} has shape {mat.getSize()}, but the old one has shape {shape}")
    for sizes in mat.getSizes():
        _require_layout(name, sizes, space, sizes[1])


def require_agreement(space: Ranks, values: dict[str, Any]) -> None:
    every = space.gathered(values)
    for name in sorted({name for one in every for name in one}):
        if differing := [one.get(name) for one in every if one.get(name) != every[0].get(name)]:
            raise ValueError(f"{name} differs between ranks: {every[0].get(name)} and {differing[0]}")


def has_entries(mat: Any) -> bool:
    if mat.getType() != "nest":
        return mat.getType() in _WITH_ENTRIES
    parts = (mat.getNestSubMatrix(*place) for place in np.ndindex(mat.getNestSize()))
    return all(part.getType().endswith("aij") and has_entries(part) for part in parts if part)


def _as_aij(mat: Any, space: Ranks) -> Any:
    is_aij = mat.getType() in ("seqaij", "mpiaij")
    return mat if is_aij else space.collectively(mat.convert, "aij", petsc().Mat())


def held_entries(mat: Any, space: Ranks) -> sp.csr_array:
    """A copy of this rank's rows."""
    starts, columns, values = _as_aij(mat, space).getValuesCSR()
    return sp.csr_array((values, columns, starts), shape=(starts.size - 1, mat.getSize()[1]))


def _scaled_entries(name: str, mat: Any, space: Ranks) -> Scaled:
    """Entries near 1, and a negative semidefinite matrix negated."""
    (height, width), (rows, columns) = mat.getSize(), mat.getBlockSizes()
    aij = _as_aij(mat, space)
    matrix = DistributedMatrix.of_mat(space, aij, rows if rows == columns and height == width else 1)
    arrays.dense(name, matrix.csr.data, copy=False)
    if not (peak := max(space.largest(matrix.row_sizes), 0.0)):
        return Scaled(matrix, is_zero=True)
    exponent = int(np.frexp(peak)[1])
    sign = -1.0 if height == width and space.largest(matrix.diagonal) <= 0 else 1.0
    scaled = matrix.with_values(sign * blocks.times_power_of_two(matrix.csr.data, -exponent))
    if space.count(scaled.csr.data == 0):
        scaled = scaled.with_rows(scaled.full_rows)
        for before, after in (matrix, scaled), (matrix.adjoint, scaled.adjoint):
            if space.count(before.row_sizes) != space.count(after.row_sizes):
                raise ValueError(
                    f"the rows or columns of {name} differ in size by more than double precision spans"
                )
    return Scaled(scaled, exponent, sign)


class _Shell:
    """A Mat's products, on the rows held here."""

    def __init__(self, mat: Any, space: Ranks) -> None:
        right, left = space.collectively(mat.createVecs)
        self.shape = mat.getLocalSize()
        self._forward = OnBlocks(space, mat.mult, right, left, foreign=True)
        self._backward = OnBlocks(space, mat.multTranspose, left, right, foreign=True)

    def mult(self, x: ndarray) -> ndarray:
        return self._forward(x[:, None])

    def multTranspose(self, y: ndarray) -> ndarray:
        try:
            return self._backward(y[:, None])
        except Exception as error:
            if is_unsupported(error):
                raise NotImplementedError from None
            raise


def scaled(mat: Any, space: Ranks, structure: str) -> Scaled:
    shape = mat.getSize()
    if structure == "psd" and shape[0] != shape[1]:
        raise ValueError(f"structure='psd' was declared, but M has shape {shape} and is not square")
    if has_entries(mat):
        found = _scaled_entries("M", mat, space)
        if structure == "psd" and not found.is_zero and found.operator.semidefinite_diagonal is None:
            cause = "has eigenvalues of both signs" if found.operator.is_hermitian else "is not Hermitian"
            raise ValueError(f"structure='psd' was declared, but M {cause}")
        return found
    examined = operators.examined("M", _Shell(copy(mat), space), structure == "psd", shape, space, _SHELL)
    if examined is None:
        return Scaled(DistributedMatrix.zeros(space, shape), is_zero=True)
    return Scaled.by_factor(*examined)


def _shell_diagonal(mat: Any, space: Ranks) -> ndarray | None:
    if mat.getSize()[0] != mat.getSize()[1]:
        return None
    diagonal = space.collectively(mat.createVecLeft)
    try:
        space.collectively(mat.getDiagonal, diagonal)
    except petsc().Error as error:
        if is_unsupported(error):
            return None
        raise error.__cause__ or error from None
    return arrays.dense("the diagonal of M", diagonal.getArray(readonly=True))


def wishes(mat: Any, space: Ranks, given: Any, prefix: str) -> PetscWishes:
    """`given` is the option preconditioner."""
    options, shape = options_under(prefix), mat.getSize()
    require_agreement(space, {f"-{prefix}{name}": value or "set" for name, value in options.items()})
    for_a_pc = {name: value for name, value in options.items() if not name.startswith("mat_")}
    found = PetscWishes(prefix, for_a_pc)
    if not has_entries(mat):
        found = replace(found, shell=copy(mat), diagonal=_shell_diagonal(mat, space))
    if given is None:
        return found
    if not (_is_a("PC", given) or is_mat(given)):
        raise TypeError(f"preconditioner must be a PC or a Mat when M is a Mat, not {type(given).__name__}")
    _require_ranks("preconditioner", given, space)
    near = given if is_mat(given) else space.collectively(given.getOperators)[1]
    if not near.getType() or not given.getType():
        raise ValueError("preconditioner needs a type and a matrix; call its setType() and setOperators()")
    allowed = {(min(shape),) * 2} | ({shape} if is_mat(given) else set())
    if near.getSize() not in allowed:
        raise ValueError(
            f"preconditioner has shape {near.getSize()}, but M has shape {shape}: "
            f"it must have shape {' or '.join(map(str, sorted(allowed)))}"
        )
    for sizes in near.getSizes():
        _require_layout("preconditioner", sizes, space, sizes[1])
    if not is_mat(given):
        return replace(found, pc=copy(given))
    _require_assembled("preconditioner", given)
    if not has_entries(given):
        raise TypeError(f"preconditioner is a Mat of type {given.getType()}, which has no entries; give a PC")
    if (nearby := _scaled_entries("preconditioner", given, space)).is_zero:
        raise ValueError("preconditioner is zero")
    return replace(found, nearby=nearby.operator.by_rows)


def held_rows(name: str, given: Any, space: Ranks, size: int) -> ndarray:
    """A copy of this rank's part of a Vec, a dense Mat or a list of Vecs."""
    if isinstance(given, list | tuple) and all(_is_a("Vec", one) for one in given):
        columns = [held_rows(name, one, space, size) for one in given]
        return np.column_stack([np.empty((space.held(size), 0)), *columns])
    if not (_is_a("Vec", given) or (is_mat(given) and (not given or str(given.getType()).endswith("dense")))):
        kind = f"a Mat of type {given.getType()}" if is_mat(given) else type(given).__name__
        raise TypeError(f"{name} must be a Vec or a dense Mat when M is a Mat, not {kind}")
    _require_ranks(name, given, space)
    _require_layout(name, given.getSizes()[0] if is_mat(given) else given.getSizes(), space, size)
    if not is_mat(given):
        return np.array(given.getArray(readonly=True))
    _require_assembled(name, given)
    shape = space.held(size), given.getSize()[1]
    return np.array(given.getDenseArray(readonly=True), order="C") if all(shape) else np.empty(shape)


def null_vectors(name: str, given: Any, space: Ranks, size: int) -> ndarray | None:
    if not _is_a("NullSpace", given):
        return held_rows(name, given, space, size)
    if not given:  # none is attached
        return None
    vectors = held_rows(name, given.getVecs(), space, size)
    return np.column_stack([np.ones(len(vectors)), vectors]) if given.hasConstant() else vectors


def with_attached(settings: Settings, mat: Any, space: Ranks) -> Settings:
    """The null space and the near null space that are attached to M, unless the caller gave others."""
    attached = {"null_space": mat.getNullSpace(), "near_null_space": mat.getNearNullSpace()}
    found: dict[str, Any] = {
        name: null_vectors(name, vectors, space, mat.getSize()[1])
        for name, vectors in attached.items()
        if getattr(settings, name) is None
    }
    found = {name: arrays.dense(name, vectors) for name, vectors in found.items() if vectors is not None}
    require_agreement(space, {name: f"{vectors.shape[1]} vectors" for name, vectors in found.items()})
    return replace(settings, **found)


def settings(given: Mapping[str, Any], space: Ranks, size: int, base: Settings | None = None) -> Settings:
    """As `checked_settings`, for an x of this size. A preconditioner is left to `wishes`."""
    options = dict(given)
    for name, remedy in _NOT_COVERED.items():
        if options.get(name) is not None:
            raise ValueError(f"{name} is not covered when M is a Mat" + f"; {remedy}" * bool(remedy))
    for name in ("x0", "guess") if base else ("x0", "guess", "null_space", "near_null_space"):
        if options.get(name) is not None:
            convert = held_rows if name in ("x0", "guess") else null_vectors
            options[name] = convert(name, options[name], space, size)
    kind = None if base else type(options.pop("preconditioner", None)).__name__
    found = checked_settings(options, base)
    for refused, words in (
        (found.damp == "gcv", "damp='gcv' is not covered when M is a Mat"),
        ((found.threads or 1) > 1, "threads is not covered when M is a Mat; start more ranks"),
        (found.progress, "progress is not covered when M is a Mat; give a callback"),
    ):
        if refused:
            raise ValueError(words)
    shown = {name: _summary(name, value) for name, value in vars(found).items() if name != "callback"}
    require_agreement(space, shown | {"preconditioner": kind})
    return replace(found, threads=1)


def _summary(name: str, value: Any) -> Any:
    """What of a setting must be the same on all ranks."""
    if isinstance(value, ndarray):
        return value.tolist() if name == "noise" else f"columns {value.shape[1:]}"
    if hasattr(value, "eps"):
        return _summary(name, value.eps), value.r
    return "a function" if callable(value) else value
