"""Call an operator's products safely, whatever habits they have."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from scipy.sparse.linalg import LinearOperator

from .._algebra import blocks
from .._algebra.space import LOCAL, Space
from .._algebra.status import Unresolved
from .._runtime.once import ForkSafeLock


def declared_field(operator: Any) -> np.dtype:
    return np.dtype(complex if np.dtype(getattr(operator, "dtype", None)).kind == "c" else float)


class Convention(NamedTuple):
    """What an operator calls its products."""

    forward: str = "matvec"
    backward: str = "rmatvec"
    may_lack_adjoint: bool = True  #: otherwise an operator without one must prove Hermitian


SCIPY = Convention()


class Product:
    """One direction of an operator. It hands out copies and returns a scaled, checked copy."""

    def __init__(
        self,
        name: str,
        owner: Any,
        adjoint: bool,
        guard: ForkSafeLock,
        space: Space = LOCAL,
        names: Convention = SCIPY,
    ) -> None:
        """`guard` lets one thread at a time into the caller's code, which may reuse a buffer."""
        self._method, self.space = names.backward if adjoint else names.forward, space
        self.label, self._owner, self._guard = f"{name}.{self._method}", owner, guard
        self.height, self.width = owner.shape[::-1] if adjoint else owner.shape
        self.scale = 1.0
        self.tolerance = 1e-12  #: for its block product to agree with its vector product
        self._block_product: Callable[[ndarray], Any] | None = None
        self._block_product_tried = False

    def __call__(self, X: ndarray) -> ndarray:
        with self._guard.lock:
            if X.shape[1] > 1 and not self._block_product_tried:
                self._block_product, self._block_product_tried = self._own_block_product(X.dtype), True
            if X.shape[1] > 1 and self._block_product is not None:
                image = np.asarray(self._block_product(X.copy()))
                self._check(image, X.shape[1], X.dtype)
            else:
                image = self._by_columns(X)
            with np.errstate(all="ignore"):
                out = np.multiply(image, self.scale, dtype=X.dtype, order="C")
        if self.space.anywhere(not np.isfinite(out).all()):
            if not self.space.peaks(X).max() < 1e100:  # the fault is ours
                raise Unresolved
            raise ValueError(f"{self.label} returned NaN or infinity for a finite vector")
        return out

    @property
    def is_offered(self) -> bool:
        return callable(getattr(self._owner, self._method, None))

    def of_vector(self, x: ndarray) -> ndarray:
        try:
            return np.asarray(getattr(self._owner, self._method)(x.copy()))
        except ValueError as error:
            # SciPy meets a callback's wrong length first, and does not say whose it is.
            if isinstance(self._owner, LinearOperator) and str(error).startswith("cannot reshape"):
                self._check(np.asarray(getattr(self._owner, f"_{self._method}")(x.copy())), 1, x.dtype)
            raise

    def _by_columns(self, X: ndarray) -> ndarray:
        if X.shape[1] == 1:
            self._check(image := self.of_vector(X[:, 0]), 1, X.dtype)
            return image.reshape(self.height, 1)
        out = np.empty((X.shape[1], self.height), X.dtype)
        for j in range(X.shape[1]):
            image = self.of_vector(X[:, j])
            self._check(image, 1, X.dtype)
            out[j] = image.reshape(-1)
        return out.T

    def _check(self, image: ndarray, columns: int, dtype: np.dtype) -> None:
        if image.size != self.height * columns or (columns > 1 and image.shape[0] != self.height):
            raise ValueError(
                f"{self.label} returned shape {image.shape}, but its shape promises {self.height} rows"
            )
        if not np.can_cast(image.dtype, dtype, "same_kind"):
            raise TypeError(f"{self.label} returned {image.dtype} for a vector of {dtype}")

    @property
    def offers_blocks(self) -> bool:
        name = self._method.replace("vec", "mat")
        return name != self._method and callable(getattr(self._owner, name, None)) and not self._only_loops()

    def _own_block_product(self, dtype: np.dtype) -> Callable[[ndarray], Any] | None:
        """The operator's own matmat, if it has one that agrees with its matvec."""
        if not self.offers_blocks:
            return None
        product = getattr(self._owner, self._method.replace("vec", "mat"))
        X = blocks.random_block(self.width, 2, dtype, stream=8)
        expected = self._by_columns(X)
        # SciPy's sums and products of operators pass on blocks that their parts may not take.
        try:
            image = np.asarray(product(X.copy())).astype(dtype, casting="same_kind")
        except Exception:
            return None
        agrees = (
            image.shape == expected.shape
            and abs(image - expected).max() <= self.tolerance * abs(expected).max()
        )
        return product if agrees else None

    def _only_loops(self) -> bool:
        """SciPy's default matmat passes (n, 1) columns, which many callbacks silently get wrong."""
        owner, block_method = self._owner, self._method.replace("vec", "mat")
        if not isinstance(owner, LinearOperator):
            return False
        if hasattr(owner, given := f"_CustomLinearOperator__{block_method}_impl"):
            return getattr(owner, given) is None
        inherited = [f"_{block_method}", block_method] + (["_adjoint"] if self._method == "rmatvec" else [])
        return all(getattr(type(owner), name) is getattr(LinearOperator, name) for name in inherited)
