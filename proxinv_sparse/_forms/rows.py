"""Operators made from the rows of others. They have entries if their parts do."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._algebra import blocks
from .._algebra.matrix import Matrix, as_matrix
from .._algebra.matrix_free import MatrixFree, Traits
from .._algebra.operator import Operator


def identity(size: int, dtype: np.dtype | type = float) -> Matrix:
    return as_matrix(sp.eye_array(size, dtype=dtype, format="csr"))


def stacked(top: Operator, bottom: Operator) -> Operator:
    """`bottom` is real or has the type of `top`."""
    if top.entries is not None and bottom.entries is not None:
        return as_matrix(sp.vstack([top.entries.csr, bottom.entries.csr], format="csr"))
    height, back = top.shape[0], (top.adjoint, bottom.adjoint)
    return MatrixFree(
        (height + bottom.shape[0], top.shape[1]),
        top.dtype,
        lambda X: np.vstack([top.apply(X), bottom.apply(X)]),
        lambda Y: back[0].apply(Y[:height]) + back[1].apply(Y[height:]),
        Traits(max(part.rounding / part.norm for part in (top, bottom) if part.norm)),
    )


def row_scaled(operator: Operator, factors: ndarray) -> Operator:
    """diag(factors) M"""
    if operator.entries is not None:
        csr = operator.entries.csr.copy()
        with np.errstate(under="ignore"):
            csr.data *= np.repeat(factors, np.diff(csr.indptr))
        csr.eliminate_zeros()
        return as_matrix(csr)
    column, adjoint = factors[:, None], operator.adjoint
    scaled = MatrixFree(
        operator.shape,
        operator.dtype,
        lambda X: column * operator.apply(X),
        lambda Y: adjoint.apply(column * Y),
        Traits(operator.rounding / operator.norm + blocks.EPS),
    )
    # Rounding that is spread evenly over the rows, as a transform's is, grows where a small row is scaled up.
    x, y = operator.random(1, "first of two"), operator.random(1, "second of two")
    image = scaled.apply(x + y)
    defect = blocks.ratio(blocks.norms(scaled.apply(x) + scaled.apply(y) - image), blocks.norms(image))[0]
    scaled.traits = replace(scaled.traits, relative_rounding=max(scaled.traits.relative_rounding, defect))
    return scaled


def product(left: Matrix, right: Operator) -> Operator:
    """`left` is real or has the type of `right`."""
    if right.entries is not None:
        return as_matrix(left.csr @ right.entries.csr)
    back = right.adjoint
    both = MatrixFree(
        (left.shape[0], right.shape[1]),
        right.dtype,
        lambda X: left.apply(right.apply(X)),
        lambda Y: back.apply(left.adjoint.apply(Y)),
        Traits(),
    )
    rounding = left.norm * right.rounding + left.rounding * right.norm
    both.traits = Traits(rounding / max(both.norm, blocks.TINY))
    return both


def peak_exponent(operator: Operator, factors: ndarray) -> int:
    """The power of two nearest the largest entries of diag(factors) M."""
    return int(np.frexp((factors * operator.row_sizes).max(initial=0))[1])
