"""Examine a matrix-free operator with four products: its field, size, rounding, adjoint and symmetry."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.blocks import EPS
from .._algebra.matrix_free import MatrixFree, Traits
from .._runtime.once import ForkSafeLock
from .callbacks import Product, declared_field

# Half precision aside, no rounding is this large.
_NOT_LINEAR = 1e-4
# A preconditioner only has to be Hermitian enough for CG.
_LOOSELY_HERMITIAN = 1e-7


def operator_shape(name: str, given: Any) -> tuple[int, int]:
    shape = tuple(getattr(given, "shape", ()))
    if len(shape) != 2 or not all(isinstance(size, Integral) and int(size) >= 0 for size in shape):
        raise ValueError(f"{name} must have a shape of two nonnegative integers, not {shape}")
    return int(shape[0]), int(shape[1])


def examined(name: str, given: Any, hermitian: bool) -> tuple[MatrixFree, float] | None:
    """The operator times a signed power of two, and that factor. None for the zero operator.

    `hermitian` says that the caller declared it so. A preconditioner without rmatvec is taken to be.
    """
    shape, guard = operator_shape(name, given), ForkSafeLock()
    if 0 in shape:
        return None
    forward, backward = Product(name, given, False, guard), Product(name, given, True, guard)
    x, y, z, image = _first_product(forward, given, shape)
    peak = float(blocks.peaks(image)[0])
    if peak == 0:
        back = _adjoint_product(backward, given, z)
        if back is not None and back.any():
            raise ValueError(f"{name}.rmatvec is not the adjoint of {name}.matvec, which returns zero")
        return None
    forward.scale = float(np.ldexp(1.0, np.clip(-np.frexp(peak)[1], -1000, 1000)))
    if shape[0] == shape[1] and blocks.dots(x, image * forward.scale)[0] < 0:
        forward.scale *= -1
    backward.scale = forward.scale
    images = image * forward.scale, forward(y)
    size = max(blocks.norm(images[0]), blocks.norm(images[1]))
    rounding = _linearity_defect(forward, (x, y), images) / size
    forward.tolerance = backward.tolerance = 1e3 * max(EPS, rounding)

    tolerance = max(_LOOSELY_HERMITIAN if name != "M" else 1e-10, 1e3 * rounding) * size
    back = None if hermitian else _adjoint_product(backward, given, z)
    if back is None:
        mismatch = abs(np.vdot(images[0], y) - np.vdot(x, images[1])) if shape[0] == shape[1] else np.inf
        if mismatch > tolerance and hermitian:
            raise ValueError(f"structure='psd' was declared, but {name} is not Hermitian")
        if mismatch > tolerance or (name == "M" and not hermitian):
            advice = " If it is Hermitian semidefinite, say structure='psd'." if name == "M" else ""
            raise TypeError(f"{name} has no rmatvec, and the solver needs products with its adjoint.{advice}")
        symmetric, backward = True, forward
    else:
        mismatch = max(
            abs(np.vdot(image, z) - np.vdot(v, back)) for v, image in zip((x, y), images, strict=True)
        )
        if mismatch > tolerance:
            raise ValueError(
                f"{name}.rmatvec is not the adjoint of {name}.matvec: ⟨{name} x, y⟩ and ⟨x, {name}ᴴy⟩ "
                f"differ by {mismatch / size:.0e} of their size"
            )
        gap = blocks.norm(back - images[0]) if z is x else np.inf
        symmetric = gap <= (4 * max(EPS, rounding) * size if name == "M" else tolerance)
        backward = forward if gap == 0 and not hasattr(given, "rmatmat") else backward
    positive = symmetric and blocks.dots(y, images[1])[0] >= 0
    if hermitian and not positive:
        raise ValueError(f"structure='psd' was declared, but {name} has eigenvalues of both signs")
    traits = Traits(max(EPS, rounding, mismatch / size / 30), positive, symmetric, forward.offers_blocks)
    return MatrixFree(shape, x.dtype, forward, backward, traits), forward.scale


def _first_product(
    forward: Product, given: Any, shape: tuple[int, int]
) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """Test vectors x, y and z in the operator's field, and M x. A declared real type may be a guess."""
    dtype = declared_field(given)
    x = blocks.random_block(shape[1], 1, dtype, stream=20)
    if dtype.kind != "c":
        try:
            image = forward(x)
        except TypeError:
            dtype = np.dtype(complex)
            if forward.of_vector(x[:, 0]).dtype.kind != "c":
                raise
    if dtype.kind == "c":
        x = blocks.random_block(shape[1], 1, dtype, stream=20)
        image = forward(x)
    z = x if shape[0] == shape[1] else blocks.random_block(shape[0], 1, dtype, stream=22)
    return x, blocks.random_block(shape[1], 1, dtype, stream=21), z, image


def _linearity_defect(
    forward: Product, vectors: tuple[ndarray, ndarray], images: tuple[ndarray, ndarray]
) -> float:
    a, b = 0.6, 0.8j if vectors[0].dtype.kind == "c" else -0.8
    defect = blocks.norm(forward(a * vectors[0] + b * vectors[1]) - (a * images[0] + b * images[1]))
    if defect > _NOT_LINEAR * max(map(blocks.norm, images)):
        field = " over the complex numbers" if vectors[0].dtype.kind == "c" else ""
        raise ValueError(f"{forward.label} is not linear{field}")
    return defect


def _adjoint_product(backward: Product, given: Any, z: ndarray) -> ndarray | None:
    if not callable(getattr(given, "rmatvec", None)):
        return None
    try:
        return backward(z)
    except NotImplementedError:
        return None
