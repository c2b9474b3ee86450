"""Smoothed aggregation (Vaněk, Mandel and Brezina), on PyAMG's aggregates and tentative prolongator."""

import numpy as np
import scipy.sparse as sp
from numpy import ndarray
from scipy.linalg import eigvalsh_tridiagonal

from ..._algebra import blocks
from ..._algebra.matrix import Matrix, kernel_rows
from ..._kernels import coarsening
from ..._runtime.budget import Budget
from .galerkin import Grouped

_WEAK = 0.2
_LANCZOS_STEPS = 5


def nodes_of(candidates: ndarray) -> ndarray:
    """Each mesh node's unknowns, as a row. A node has several if the candidates span translations."""
    size, count = candidates.shape
    sample = np.linspace(0, size - 1, 97).astype(int) if count > 1 else np.arange(0)
    for components in (3, 2):
        if components > count or size % components:
            continue
        interleaved = np.arange(size).reshape(-1, components)
        for members in interleaved, np.arange(size).reshape(components, -1).T:
            rows = members[sample // components]
            translations = np.tile(np.eye(components), (len(rows), 1))
            spanning = candidates[rows.ravel()]
            if np.allclose(spanning @ np.linalg.lstsq(spanning, translations)[0], translations, atol=1e-6):
                return np.ascontiguousarray(members)
    return np.arange(size)[:, None]


def aggregation_prolongation(
    A: sp.csr_array, diagonal: ndarray, candidates: ndarray, members: ndarray, budget: Budget
) -> tuple[Grouped, ndarray]:
    """The prolongation, and the candidates on the coarse level."""
    from pyamg.aggregation import fit_candidates

    strong = _strong_part(A) if candidates.shape[1] == 1 else A
    inverse = np.divide(1.0, diagonal, out=np.zeros(diagonal.size), where=diagonal > 0)
    radius = budget.beside(lambda: _spectral_radius(strong, np.sqrt(inverse)[:, None]), A.nnz)
    fitted, coarse_candidates = fit_candidates(_aggregates(strong, members), candidates)
    tentative = Grouped.of(fitted)
    smoothed = tentative.after(strong)
    weights = -4 / 3 / radius() * inverse
    coarsening.scale_and_add_rows(
        (smoothed.starts, smoothed.groups, smoothed.values),
        weights,
        (tentative.starts, tentative.groups, tentative.values),
    )
    return smoothed, coarse_candidates


def _strong_part(A: sp.csr_array) -> sp.csr_array:
    room = A.nnz + A.shape[0]
    starts, columns, values = (
        np.zeros_like(A.indptr),
        np.empty(room, A.indices.dtype),
        np.empty(room, A.dtype),
    )
    coarsening.without_weak(kernel_rows(A), _WEAK, (starts, columns, values))
    return sp.csr_array((values[: starts[-1]], columns[: starts[-1]], starts), shape=A.shape)


def _aggregates(A: sp.csr_array, members: ndarray) -> sp.csr_array:
    """Which aggregate each unknown belongs to. The unknowns of a node stay together."""
    from pyamg.aggregation import standard_aggregation

    if members.shape[1] == 1:
        return standard_aggregation(A)[0]
    nodes = np.empty(A.shape[0], np.uint32)
    nodes[members] = np.arange(len(members))[:, None]
    starts, neighbours = coarsening.node_graph(*kernel_rows(A)[:2], nodes, members)
    graph = sp.csr_array((np.ones(neighbours.size, np.int8), neighbours, starts), shape=(len(members),) * 2)
    return standard_aggregation(graph)[0][nodes.view(np.int32)]


def _spectral_radius(A: sp.csr_array, scales: ndarray) -> float:
    """Of diag(scales) A diag(scales), roughly, by a few Lanczos steps."""
    matrix, vector = Matrix(A), blocks.random_block(A.shape[0], 1, A.dtype, stream=9)
    previous, betas = np.zeros_like(vector), [blocks.norms(vector)]
    scaled, image = np.empty_like(vector), np.empty_like(vector)
    alphas: list[ndarray] = []
    while len(alphas) < _LANCZOS_STEPS and betas[-1][0] > 1e-8:
        vector *= 1 / betas[-1]
        matrix.apply(np.multiply(scales, vector, out=scaled), image)
        image *= scales
        alphas.append(blocks.dots(vector, image))
        blocks.add_multiples(image, alphas[-1], vector, -1.0)
        betas.append(np.sqrt(blocks.add_multiples(image, betas[-1], previous, -1.0)))
        previous, vector, image = vector, image, previous
    return max(1.0, eigvalsh_tridiagonal(np.ravel(alphas), np.ravel(betas[1:-1]))[-1])
