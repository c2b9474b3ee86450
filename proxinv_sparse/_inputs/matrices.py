"""Bring M, and the matrices and vectors that go with it, into the solver's units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._algebra import blocks
from .._algebra.matrix import Matrix
from .._algebra.operator import Operator
from . import arrays, hierarchies, operators
from .callbacks import declared_field
from .vocabulary import Settings


@dataclass(frozen=True)
class Scaled:
    """The caller's matrix is sign * 2**exponent * operator. Powers of two round nothing."""

    operator: Operator
    exponent: int = 0
    sign: float = 1.0
    is_zero: bool = False

    @classmethod
    def by_factor(cls, operator: Operator, factor: float) -> "Scaled":
        """`operator` is the caller's times this signed power of two."""
        return cls(operator, 1 - int(np.frexp(abs(factor))[1]), float(np.sign(factor)))


def is_operator(given: Any) -> bool:
    """Whether it is applied, where a matrix has entries."""
    has_products = callable(getattr(given, "matvec", None)) and not sp.issparse(given)
    return has_products or hierarchies.is_hierarchy(given)


def scaled(name: str, given: Any, structure: str = "auto") -> Scaled:
    """Entries near 1, and a negative semidefinite matrix negated."""
    if is_operator(given):
        shape = operators.operator_shape(name, given)
    else:
        csr = arrays.compressed(name, given)
        shape = csr.shape
    if structure == "psd" and shape[0] != shape[1]:
        raise ValueError(f"structure='psd' was declared, but {name} has shape {shape} and is not square")
    if not is_operator(given):
        return _scaled_entries(name, csr, structure)
    examined = operators.examined(name, given, structure == "psd", shape)
    if examined is None:
        return Scaled(Matrix(sp.csr_array(shape, dtype=declared_field(given))), is_zero=True)
    return Scaled.by_factor(*examined)


def _scaled_entries(name: str, csr: sp.csr_array, structure: str) -> Scaled:
    if csr.nnz == 0:
        return Scaled(Matrix(csr), is_zero=True)
    exponent = blocks.bring_near_one(csr.data)
    matrix = Matrix(csr)
    if exponent > 0 and not csr.data.all():
        _require_no_line_lost(name, csr)
    sign = -1.0 if csr.shape[0] == csr.shape[1] and matrix.diagonal.real.max() <= 0 else 1.0
    if sign < 0:
        np.negative(csr.data, out=csr.data)
        matrix = Matrix(csr)
    if structure == "psd" and matrix.semidefinite_diagonal is None:
        cause = "has eigenvalues of both signs" if matrix.is_hermitian else "is not Hermitian"
        raise ValueError(f"structure='psd' was declared, but {name} {cause}")
    return Scaled(matrix, exponent, sign)


def _require_no_line_lost(name: str, csr: sp.csr_array) -> None:
    """Entries that underflow beside the largest do no harm, unless a row or column has no others."""
    entries = csr.tocoo()
    if any(np.setdiff1d(places, places[entries.data != 0]).size for places in entries.coords):
        raise ValueError(f"the rows or columns of {name} differ in size by more than double precision spans")


def preconditioner(given: Any, shape: tuple[int, int]) -> Scaled:
    """A matrix near M, or an operator or hierarchy near its inverse. Or one for the normal equations."""
    inverts = is_operator(given)
    cycle = (
        Scaled.by_factor(*hierarchies.approximate_inverse(given)) if hierarchies.is_hierarchy(given) else None
    )
    if cycle is not None:
        own = cycle.operator.shape
    else:
        own = operators.operator_shape("preconditioner", given) if inverts else given.shape
    wanted = shape[::-1] if inverts else shape
    if own not in (wanted, normal := (min(shape),) * 2):
        role = "an operator applies an approximate inverse" if inverts else "a matrix stands in for M"
        raise ValueError(
            f"preconditioner has shape {own}, but M has shape {shape}: {role} and must have shape {wanted}"
            + f", or {normal} to act on the normal equations" * (normal != wanted)
        )
    result = cycle or scaled("preconditioner", given)
    if result.is_zero and 0 not in shape:
        raise ValueError("preconditioner is zero")
    if own != wanted and not (inverts or 0 in shape) and result.operator.semidefinite_diagonal is None:
        raise ValueError(
            f"preconditioner has shape {own} and M has shape {shape}, so it stands in for the matrix of the "
            "normal equations and must be Hermitian semidefinite"
        )
    return result


def require_plain_options(operator: Operator, settings: Settings) -> None:
    """Only plain CG serves an operator that is linear only over the reals."""
    if operator.is_only_real_linear:
        names = ("preconditioner", "mass", "rcond", "null_space", "weights", "penalty")
        given = [name for name in names if getattr(settings, name) is not None]
        given += [f"inner={settings.inner!r}"] * (settings.inner in ("amg", "direct"))
        given += [f"damp={settings.damp!r}"] * isinstance(settings.damp, str)
        if given:
            raise ValueError(f"{given[0]} needs an M that is linear over the complex numbers")


def mass(given: sp.csr_array, shape: tuple[int, int]) -> Matrix:
    if shape[0] != shape[1] or given.shape != shape:
        raise ValueError(
            f"mass has shape {given.shape} and M has shape {shape}: they must be square and alike"
        )
    result = scaled("mass", given)
    diagonal = result.operator.semidefinite_diagonal if given.nnz else None
    if shape[0] and (result.sign < 0 or diagonal is None or not diagonal.all()):
        raise ValueError("mass must be Hermitian positive definite")
    assert isinstance(result.operator, Matrix)
    return result.operator
