"""Find which unknowns belong to one mesh node, where a system has several components."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

# A shell or a frame has six unknowns to a node.
_MOST_COMPONENTS = 6
_SAMPLES = 97
# A translation leaves less than this share of a row's couplings to other components, even with some mass.
_BALANCED = 0.02
# The share of rows that must be so. The others may be next to a support.
_FREE_ROWS = 0.2
# Blocks this full show the nodes by their pattern alone.
_FULL = 0.9


def _layouts(size: int, most: int) -> Iterator[tuple[int, bool]]:
    """Each possible number of components, and whether they are stacked, not interleaved."""
    for components in range(2, most + 1):
        if size % components == 0:
            yield from ((components, False), (components, True))


def _members(size: int, components: int, stacked: bool) -> ndarray:
    return np.arange(size).reshape(-1, components, order="F" if stacked else "C").copy()


def _located(unknowns: ndarray, size: int, components: int, stacked: bool) -> tuple[ndarray, ndarray]:
    """The nodes and the components of these unknowns."""
    high, low = np.divmod(unknowns, size // components if stacked else components)
    return (low, high) if stacked else (high, low)


def sample_of(size: int) -> ndarray:
    """Numbers below `size`, spread by the golden ratio so that they follow no grid's lines."""
    return (np.arange(1, _SAMPLES + 1) * 0.6180339887498949 % 1 * size).astype(int)


def nodes_by_candidates(candidates: ndarray) -> ndarray | None:
    """Each node's unknowns, as a row, if the candidates span the translations of some layout."""
    size, count = candidates.shape
    for components, stacked in reversed(list(_layouts(size, min(count, _MOST_COMPONENTS)))):
        members = _members(size, components, stacked)
        # Whole nodes are sampled, since single unknowns could all be of one component.
        spanning = candidates[members[sample_of(len(members))].ravel()]
        translations = np.tile(np.eye(components), (_SAMPLES, 1))
        if np.allclose(spanning @ np.linalg.lstsq(spanning, translations)[0], translations, atol=1e-6):
            return members
    return None


def nodes_by_entries(A: sp.csr_array) -> ndarray | None:
    """Each node's unknowns, as a row, if a sample of rows shows components that are coupled.

    A layout fits if the rows annihilate each component's translation, or if they lie in full blocks and
    constants do not serve. Of those that fit, the one that gives the rows the fewest neighbours is taken.
    """
    size, sample = A.shape[0], sample_of(A.shape[0])
    rows = A[sample]
    row, sizes = np.repeat(np.arange(_SAMPLES), np.diff(rows.indptr)), abs(rows.data)
    is_scalar = np.mean(abs(rows.sum(axis=1)) <= _BALANCED * np.bincount(row, sizes, _SAMPLES)) >= _FREE_ROWS
    best, fewest = None, 0.8 * rows.nnz
    for components, stacked in _layouts(size, _MOST_COMPONENTS):
        nodes, component = _located(rows.indices, size, components, stacked)
        across = component != _located(sample, size, components, stacked)[1][row]
        sums = np.bincount(row * components + component, rows.data.real, _SAMPLES * components)
        unbalanced = abs(sums).reshape(_SAMPLES, -1).sum(axis=1)
        is_free = np.mean(unbalanced < _BALANCED * np.bincount(row, across * sizes, _SAMPLES)) >= _FREE_ROWS
        if is_free or not is_scalar:
            neighbours = 1 + np.count_nonzero(np.diff(np.sort(row * size + nodes)))
            if neighbours < 0.95 * fewest and (is_free or rows.nnz >= _FULL * components * neighbours):
                best, fewest = (components, stacked), neighbours
    return None if best is None else _members(size, *best)
