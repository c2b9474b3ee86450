"""Find a vast null space from the entries, where vectors of a few entries each span it."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._kernels import circuits
from .._runtime.budget import Budget
from .._runtime.lazy import lazy
from .._runtime.once import Once
from .matrix import Matrix, as_matrix, without_zeros

# A sample of seeds, each grown to at most so many unknowns, of which this many must find a circuit.
_SEEDS, _LONGEST, _FEWEST_HITS = 12, 32, 3
_GOLDEN = (5**0.5 - 1) / 2
# A gradient has two entries in a row.
_ENTRIES_PER_ROW, _SPARE_ENTRIES = 3, 100
_SEARCHES_BETWEEN_CHECKS = 10_000
_SECONDS_PER_ENTRY = 1.5e-7
# A sum that is this small beside the diagonal under it is rounding.
_CANCELLED = 1e-14


class ShortNullVectors:
    def __init__(self, A: Matrix) -> None:
        """A is real and symmetric. The search ends at any sign that it is not semidefinite."""
        self.A, self._roots = A, np.sqrt(without_zeros(abs(A.diagonal)))
        self._once = Once()

    @lazy
    def _sample(self) -> np.ndarray:
        seeds = np.arange(0.5, _SEEDS) * _GOLDEN % 1 * self.A.shape[0]  # so that they follow no period
        return circuits.sampled(self.A.rows, self._roots, seeds.astype(np.int64), _LONGEST)

    @property
    def are_many(self) -> bool:
        # Without a positive coupling, only a whole component can be null (Perron and Frobenius).
        if np.count_nonzero(self.A.csr.data > 0) == np.count_nonzero(self.A.diagonal > 0):
            return False
        return bool(np.count_nonzero(self._sample) >= _FEWEST_HITS)

    @property
    def seconds(self) -> float:
        return _SECONDS_PER_ENTRY * self.A.csr.nnz

    def found(self, budget: Budget) -> Matrix:
        """As columns. They may be dependent, and may fall short of the null space."""
        return self._once(None, lambda: self._search(budget), budget)

    def _search(self, budget: Budget) -> Matrix:
        size, state = self.A.shape[0], np.array([0, 0, 0, 0, self._sample.max()], np.int64)
        room, uses = _ENTRIES_PER_ROW * size + _SPARE_ENTRIES, np.zeros(size, np.int64)
        starts, columns, values = rows = (
            np.zeros(size + 1, np.int64),
            np.empty(room, np.int64),
            np.empty(room),
        )
        while not circuits.cover(self.A.rows, self._roots, rows, uses, state, _SEARCHES_BETWEEN_CHECKS):
            budget.check()
        starts = starts[: state[0] + 1]
        vectors = sp.csc_array((values[: starts[-1]], columns[: starts[-1]], starts), (size, starts.size - 1))
        # The sum of a few neighbours is now and then found before they are.
        is_needed = np.minimum.reduceat(uses[vectors.indices], starts[:-1]) <= 2
        unused = sp.eye_array(size, format="csc")[:, self.A.row_sizes == 0]
        return as_matrix(sp.hstack([vectors[:, is_needed], unused], format="csc"))


def real_parts(matrix: Matrix) -> Iterator[Matrix]:
    """The real part and the imaginary part, each with the sign that may make it semidefinite."""
    values, trace = matrix.csr.data, matrix.diagonal.sum()
    if matrix.dtype.kind != "c" and trace > 0:
        yield matrix
        return
    for part, total in (values.real, trace.real), (values.imag, trace.imag):
        if total:
            yield matrix.with_values(np.sign(total) * part)


def nodal_matrix(matrix: Matrix, gradient: Matrix) -> sp.csr_array:
    """GᵀM G without its rounding. With eddy currents it joins the nodes of each conductor."""
    G = gradient.csr
    product, sizes = (G.T.tocsr() @ (matrix.csr @ G)).tocoo(), np.sqrt(abs(G).T @ abs(matrix.diagonal))
    product.data[abs(product.data) <= _CANCELLED * sizes[product.row] * sizes[product.col]] = 0
    product.eliminate_zeros()
    return product.tocsr()


def null_among(matrix: Matrix, gradient: Matrix) -> Matrix | None:
    """The null vectors of a part that the whole keeps: a node's in air, and a floating conductor's."""
    nodal = nodal_matrix(matrix, gradient)
    count, labels = connected_components(abs(nodal), directed=False)
    merged = gradient.csr @ sp.eye_array(count, format="csr")[labels]
    merged.eliminate_zeros()
    energies, sizes = abs(nodal.sum(axis=1)), abs(gradient.csr).T @ abs(matrix.diagonal)
    is_null = np.bincount(labels, energies > _CANCELLED * sizes) == 0
    is_null &= np.bincount(merged.indices, minlength=count) > 0
    return as_matrix(merged[:, is_null]) if is_null.any() else None
