"""Examine a matrix-free operator with four products: its field, size, rounding, adjoint and symmetry."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy import ndarray

from .._algebra.blocks import EPS
from .._algebra.matrix_free import MatrixFree, Traits
from .._algebra.space import LOCAL, Space
from .._algebra.status import NoAdjoint
from .._runtime.once import ForkSafeLock
from .callbacks import SCIPY, Convention, Product, declared_field
from .hierarchies import is_hierarchy

# Half precision aside, no rounding is this large.
_NOT_LINEAR = 1e-4
# A preconditioner only has to be Hermitian enough for CG.
_LOOSELY_HERMITIAN = 1e-7
# Coefficients that were rounded to single precision, such as a kernel's transform, are linear to the last bit
# but part an operator from its adjoint by up to this much, and by at least this share of it on each half.
_SINGLE_MISMATCH, _THROUGHOUT = 1e-6, 1e-4
_SINGLE_EPS = float(np.finfo(np.float32).eps)


def operator_shape(name: str, given: Any) -> tuple[int, int]:
    if is_hierarchy(given):
        raise TypeError(f"{name} cannot be a PyAMG hierarchy, which serves only as preconditioner")
    shape = tuple(getattr(given, "shape", ()))
    if len(shape) != 2 or not all(isinstance(size, Integral) and int(size) >= 0 for size in shape):
        raise ValueError(f"{name} must have a shape of two nonnegative integers, not {shape}")
    return int(shape[0]), int(shape[1])


def examined(
    name: str,
    given: Any,
    hermitian: bool,
    shape: tuple[int, int],
    space: Space = LOCAL,
    names: Convention = SCIPY,
) -> tuple[MatrixFree, float] | None:
    """The operator times a signed power of two, and that factor. None for the zero operator.

    `hermitian` says that the caller declared it so. A preconditioner without rmatvec is taken to be.
    `given` takes and gives the rows of `space` that are held here.
    """
    guard = ForkSafeLock()
    if 0 in shape:
        return None
    forward, backward = (Product(name, given, adjoint, guard, space, names) for adjoint in (False, True))
    x, y, z, image = _first_product(forward, given, shape)
    peak = float(space.peaks(image)[0])
    if peak == 0:
        back = _adjoint_product(backward, z)
        if back is not None and space.count(back):
            raise ValueError(f"{backward.label} is not the adjoint of {forward.label}, which returns zero")
        return None
    forward.scale = float(np.ldexp(1.0, np.clip(-np.frexp(peak)[1], -1000, 1000)))
    if shape[0] == shape[1] and space.dots(x, image * forward.scale)[0] < 0:
        forward.scale *= -1
    backward.scale = forward.scale
    images = image * forward.scale, forward(y)
    size = max(space.norm(images[0]), space.norm(images[1]))
    # PyLops says so of its real FFT, and of whatever is built from that.
    real_linear = x.dtype.kind == "c" and name == "M" and not getattr(given, "clinear", True)
    rounding = _linearity_defect(forward, (x, y), images, real_linear) / size
    forward.tolerance = backward.tolerance = 1e3 * max(EPS, rounding)

    tolerance = max(_LOOSELY_HERMITIAN if name != "M" else 1e-10, 1e3 * rounding) * size
    back = None if hermitian else _adjoint_product(backward, z)

    def inner(v: ndarray, w: ndarray) -> complex:
        return complex(space.total(np.vdot(v, w)))

    def length(gap: complex) -> float:
        return abs(gap.real if real_linear else gap)

    def allowed_for(mismatch: float, w: ndarray, back: ndarray) -> float:
        """Rounded coefficients err throughout, where a mistake sits in a few places."""
        if not tolerance < mismatch <= _SINGLE_MISMATCH * size:
            return tolerance
        halves = (x * ((space.places(shape[1]) < shape[1] / 2) == first)[:, None] for first in (True, False))
        gaps = (length(inner(forward(half), w) - inner(half, back)) for half in halves)
        return mismatch if _declares_single(given) or min(gaps) > _THROUGHOUT * mismatch else tolerance

    if back is None:
        mismatch = length(inner(images[0], y) - inner(x, images[1])) if shape[0] == shape[1] else np.inf
        allowed = allowed_for(mismatch, y, images[1])
        if mismatch > allowed and hermitian:
            raise ValueError(f"structure='psd' was declared, but {name} is not Hermitian")
        if allowed < mismatch < np.inf and name == "preconditioner":
            raise TypeError(
                f"preconditioner has no {names.backward} and is not Hermitian: ⟨N x, y⟩ and ⟨x, N y⟩ differ "
                f"by {mismatch / size:.0e} of their size. Make it Hermitian, or give it an {names.backward}. "
                "A PyAMG hierarchy can be passed itself, in place of its aspreconditioner()."
            )
        if name == "M" and names.may_lack_adjoint and not hermitian and shape[0] == shape[1]:
            traits = Traits(
                max(EPS, rounding), False, False, forward.offers_blocks, real_linear, has_adjoint=False
            )
            return MatrixFree(shape, x.dtype, forward, _missing_adjoint, traits, space), forward.scale
        if mismatch > allowed:
            raise TypeError(
                f"{name} has no {names.backward}, and the solver needs products with its adjoint."
            )
        symmetric, backward = True, forward
    else:
        mismatch = max(
            length(inner(image, z) - inner(v, back)) for v, image in zip((x, y), images, strict=True)
        )
        if mismatch > allowed_for(mismatch, z, back):
            raise ValueError(
                f"{backward.label} is not the adjoint of {forward.label}: ⟨{name} x, y⟩ and ⟨x, {name}ᴴy⟩ "
                f"differ by {mismatch / size:.0e} of their size"
            )
        gap = space.norm(back - images[0]) if z is x else np.inf
        symmetric = gap <= (4 * max(EPS, rounding) * size if name == "M" else tolerance)
        backward = forward if gap == 0 and not hasattr(given, "rmatmat") else backward
    positive = symmetric and space.dots(y, images[1])[0] >= 0
    if hermitian and not positive:
        raise ValueError(f"structure='psd' was declared, but {name} has eigenvalues of both signs")
    inexact = max(_SINGLE_EPS, 3 * mismatch / size) if mismatch > tolerance else mismatch / size / 30
    traits = Traits(max(EPS, rounding, inexact), positive, symmetric, forward.offers_blocks, real_linear)
    return MatrixFree(shape, x.dtype, forward, backward, traits, space), forward.scale


def _missing_adjoint(Y: ndarray) -> ndarray:
    raise NoAdjoint


def _declares_single(given: Any) -> bool:
    return np.dtype(getattr(given, "dtype", None)) in (np.float32, np.complex64)


def _first_product(
    forward: Product, given: Any, shape: tuple[int, int]
) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """Test vectors x, y and z in the operator's field, and M x. A declared real type may be a guess."""
    dtype, space = declared_field(given), forward.space
    x = space.random(shape[1], 1, dtype, stream=20)
    if dtype.kind != "c":
        try:
            image = forward(x)
        except TypeError:
            dtype = np.dtype(complex)
            if forward.of_vector(x[:, 0]).dtype.kind != "c":
                raise
    if dtype.kind == "c":
        x = space.random(shape[1], 1, dtype, stream=20)
        image = forward(x)
    z = x if shape[0] == shape[1] else space.random(shape[0], 1, dtype, stream=22)
    return x, space.random(shape[1], 1, dtype, stream=21), z, image


def _linearity_defect(
    forward: Product, vectors: tuple[ndarray, ndarray], images: tuple[ndarray, ndarray], real_linear: bool
) -> float:
    over_complex = vectors[0].dtype.kind == "c" and not real_linear
    a, b = 0.6, 0.8j if over_complex else -0.8
    defect = forward.space.norm(forward(a * vectors[0] + b * vectors[1]) - (a * images[0] + b * images[1]))
    if defect > _NOT_LINEAR * max(map(forward.space.norm, images)):
        advice = ". If it is linear over the reals, give it the attribute clinear=False"
        field = f" over the complex numbers{advice * forward.label.startswith('M.')}" if over_complex else ""
        raise ValueError(f"{forward.label} is not linear{field}")
    return defect


def _adjoint_product(backward: Product, z: ndarray) -> ndarray | None:
    if not backward.is_offered:
        return None
    try:
        return backward(z)
    except NotImplementedError:
        return None
