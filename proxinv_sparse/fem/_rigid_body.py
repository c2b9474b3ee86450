"""The null space of a free elastic body."""

from itertools import combinations
from typing import Literal

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from .._algebra.blocks import EPS
from .._inputs import arrays


def rigid_body_modes(
    coordinates: ArrayLike, *, numbering: Literal["interleaved", "blocked"] = "interleaved"
) -> ndarray:
    """Orthonormal translations and rotations, as columns: three in 2D and six in 3D.

    `coordinates` has a row for each node, or a column for each if there are more than three. The unknowns
    run x₀, y₀, x₁, y₁, ... if interleaved, and x₀, x₁, ..., y₀, y₁, ... if blocked. A rotation that moves
    no node, as about the axis of a straight rod, is left out.
    """
    if numbering not in ("interleaved", "blocked"):
        raise ValueError(f"numbering must be 'interleaved' or 'blocked', not {numbering!r}")
    points = _points(coordinates)
    count, dimension = points.shape
    arms = points - points.mean(axis=0)
    arms -= arms.mean(axis=0)  # far from the origin, one pass leaves rounding that is large for the body
    planes = list(combinations(range(dimension), 2))
    rotations = np.zeros((count, dimension, len(planes)))
    for mode, (i, j) in enumerate(planes):
        rotations[:, i, mode], rotations[:, j, mode] = -arms[:, j], arms[:, i]
    turns, sizes, _ = np.linalg.svd(rotations.reshape(points.size, -1), full_matrices=False)
    moving = sizes > 8 * EPS * points.size**0.5 * abs(points).max()
    modes = np.hstack([np.tile(np.eye(dimension), (count, 1)) / count**0.5, turns[:, moving]])
    if numbering == "blocked":
        return modes.reshape(count, dimension, -1).transpose(1, 0, 2).reshape(modes.shape)
    return modes


def _points(coordinates: ArrayLike) -> ndarray:
    given = arrays.dense("coordinates", coordinates)
    if given.dtype.kind == "c":
        raise TypeError("coordinates must be real")
    points = given.T if given.ndim == 2 and given.shape[1] > 3 else given
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not points.size:
        raise ValueError(f"coordinates must have shape (nodes, 2) or (nodes, 3), not {given.shape}")
    return points
