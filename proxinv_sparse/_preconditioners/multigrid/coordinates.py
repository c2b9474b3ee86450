"""Recover the nodes' coordinates, up to a shift and a scale, from an elastic body's stiffness matrix K.

K annihilates the rotations ω × x. Their energies, summed over the axes ω, are xᵀN x, where N has the blocks
tr(Kᵢⱼ) I - Kᵢⱼᵀ. So x is the one null vector of N besides the translations, whatever the material. Conjugate
gradients find it, preconditioned by multigrid on the scalar Laplacian tr(Kᵢⱼ).
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy import ndarray
from scipy.sparse.csgraph import connected_components

from ..._algebra.blocks import dots, random_block
from ..._algebra.matrix import Matrix, without_zeros
from ..._algebra.sparse_blocks import Blocks
from ..._algebra.status import NotSemidefinite
from ..._kernels import coarsening
from ..._runtime.budget import Budget
from .aggregation import aggregation_hierarchy

# The share of its diagonal that makes the Laplacian definite.
_MARGIN = 1e-9
# A node is held if a translation leaves this share of its stiffness.
_HELD = 1e-6
# The strain of x is xᵀN x over its energy in the Laplacian. Rotations with more than the first are no help
# to multigrid, and with less than the second they serve as well as exact ones.
_USELESS, _AMPLE = 0.1, 1e-5
# Nodes of one material differ in stiffness by up to this factor.
_EVEN = 10
# A step counts as a gain if it brings the strain under this share of the least so far.
_GAIN = 0.98
# The steps that may pass without a gain in a body of one material, and the steps in all.
_PATIENCE, _MOST_STEPS = 5, 1000

_Map = Callable[[ndarray], ndarray]


def coordinates(K: Blocks, budget: Budget) -> ndarray | None:
    """A row for each node, to the few digits that multigrid needs."""
    form = _RotationEnergy(K)
    if not form.laplacian.diagonal.max() > 0:
        return None
    margin = sp.diags_array(_MARGIN * form.laplacian.diagonal, format="csr")
    try:
        cycle = aggregation_hierarchy(form.laplacian.csr + margin, None, None, budget).cycle()
    except NotSemidefinite:
        return None

    def smoothed(B: ndarray) -> ndarray:
        out = np.empty_like(B)
        cycle(B, out)
        return out

    # Loads in proportion to the stiffness. Equal ones would move nothing but the voids of a design.
    X = random_block(K.row_count, K.values.shape[1], np.dtype(float), stream=9)
    for _ in range(2):
        X = smoothed(form.stiffness[:, None] * form.centred(X))
    best = _least_strained(form, smoothed, form.centred(X), budget)
    return None if best is None else form.centred(best)


class _RotationEnergy:
    """N for the body without its supports, so that translations are null.

    The elements that touched a support cannot be told from the others, and what is left of them may be
    indefinite. Ties between the held nodes outweigh it. It also has a skew part around each support's rim,
    which is made to act on the motion relative to that support's mean.
    """

    def __init__(self, K: Blocks) -> None:
        side = K.values.shape[1]
        values, own = K.values.real.copy(), np.zeros((K.row_count, side, side))
        # The diagonal blocks follow from the others, so a penalty in them is never summed with those.
        at = np.flatnonzero(K.columns == np.repeat(np.arange(K.row_count), np.diff(K.starts)))
        own[K.columns[at]], values[at] = values[at], 0
        scale = max(values.max(), -values.min()) or 1
        values /= scale
        self.blocks, self.lanes = (K.starts, K.columns, values.reshape(-1, side)), tuple(range(side))
        self.cut = K.cut
        traces = K.with_entries(np.einsum("kii->k", values))
        norms = K.with_entries(np.sqrt(np.einsum("kij,kij->k", values, values)))
        by_row = sp.csr_array((np.ones(len(values)), np.arange(len(values)), traces.indptr))
        sums = (by_row @ values.reshape(-1, side**2)).reshape(-1, side, side)
        is_held = abs(sums + own / scale).max(axis=(1, 2)) > _HELD * abs(sums).max(axis=(1, 2))
        only_held = sp.diags_array(1.0 * is_held, format="csr")
        ties = only_held @ norms @ only_held
        diagonal = ties.sum(axis=1) - np.einsum("kii->k", sums)
        self.laplacian = Matrix(traces + (sp.diags_array(diagonal, format="csr") - ties))
        self.held = np.flatnonzero(is_held)
        self.even = (sums.transpose(0, 2, 1) + sums) / 2
        self.skew = (self.even - sums)[self.held]
        self.stiffness = without_zeros(abs(self.laplacian.diagonal))
        self.support_means = _means(ties[self.held][:, self.held], self.stiffness[self.held])
        self.body_means = _means(norms, self.stiffness)

    def centred(self, X: ndarray) -> ndarray:
        return X - self.body_means(X)

    def apply(self, X: ndarray) -> tuple[ndarray, ndarray]:
        """N X, and the Laplacian's image of X."""
        turned, image, held = np.empty_like(X), self.laplacian.apply(X), self.held
        coarsening.multiply_turned(*self.cut, self.blocks, X, turned, self.lanes)
        turned -= np.einsum("kij,kj->ki", self.even, X)
        if held.size:
            turned[held] -= np.einsum("kij,kj->ki", self.skew, self.support_means(X[held]))
            weights = self.stiffness[held, None]
            turned[held] += weights * self.support_means(
                np.einsum("kij,kj->ki", self.skew, X[held]) / weights
            )
        return image - turned, image


def _least_strained(form: _RotationEnergy, smoothed: _Map, X: ndarray, budget: Budget) -> ndarray | None:
    """The best iterate of CG on N X = 0. Where N has no such null vector, its lowest mode dies last."""
    gradient, image = form.apply(X)
    direction, previous = np.zeros_like(X), np.inf
    best, least, waited = None, np.inf, 0
    # Strain in a stiff part must be small beside the energy of a typical one.
    ample = _AMPLE * min(1, _EVEN * np.median(form.stiffness) / form.stiffness.max())
    # Soft parts have slow modes of their own, which hide any gain until CG has removed them.
    patience = _PATIENCE + np.log10(form.stiffness.max()) - np.log10(form.stiffness.min())
    for _ in range(_MOST_STEPS):
        budget.check()
        descent = smoothed(gradient)
        squared, energy = dots(gradient, descent).sum(), dots(X, image).sum()
        if not (squared >= 0 and energy > 0):
            break
        strain = abs(dots(X, gradient).sum()) / energy
        waited = 0 if strain < _GAIN * least else waited + 1
        if strain < least:
            best, least = X, strain
        if least < ample or waited > patience:
            break
        direction, previous = descent + squared / previous * direction, squared
        change, image_change = form.apply(direction)
        curvature = dots(direction, change).sum()
        if not curvature > 0:
            break
        length = squared / curvature
        X, gradient, image = X - length * direction, gradient - length * change, image - length * image_change
    return best if least < _USELESS else None


def _means(graph: sp.csr_array, weights: ndarray) -> _Map:
    """What replaces each row of a block by the weighted mean over its connected component."""
    count, labels = connected_components(graph, connection="strong")
    gather = sp.csc_array((weights, labels, np.arange(labels.size + 1)), (count, labels.size))
    sizes = np.bincount(labels, weights)[:, None]
    return lambda X: (gather @ X / sizes)[labels]
