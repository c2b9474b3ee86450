"""Steel that bends, which makes for large condition numbers."""

import numpy as np
import scipy.sparse as sp

from ..problems import elastic_bricks
from .case import manufactured
from .staggered import dome, hills

_YOUNG, _POISSON = 2.1e11, 0.3


def slender_bar(unknowns, length=1.0, slenderness=25):
    """A square bar of trilinear bricks, with no support."""
    across = max(1, round((unknowns / 3 / slenderness) ** (1 / 3) - 0.7))
    shape = slenderness * across + 1, across + 1, across + 1
    h, shear = length / (shape[0] - 1), _YOUNG / (2 + 2 * _POISSON)
    M, rigid_motions = elastic_bricks(shape, h * shear * 2 * _POISSON / (1 - 2 * _POISSON), h * shear)
    x, y, z = np.indices(shape).reshape(3, -1) / (shape[0] - 1)
    # Two bending waves, whose cross sections stay normal to the axis.
    along = -7 * y * np.cos(7 * x) + 4 * z * np.sin(4 * x)
    return manufactured(
        M, 1e-4 * np.column_stack([along, np.sin(7 * x), np.cos(4 * x)]).ravel(), rigid_motions
    )


def plate(unknowns, width=2.0, thickness=0.01):
    """A clamped square, by the 13-point biharmonic stencil."""
    side = round(unknowns**0.5)
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    clamps = np.zeros(side)
    clamps[[0, -1]] = 2
    fourth = second @ second + sp.diags_array(clamps)
    rigidity, h = _YOUNG * thickness**3 / (12 - 12 * _POISSON**2), width / (side + 1)
    M = rigidity / h**2 * (sp.kronsum(fourth, fourth) + 2 * sp.kron(second, second, format="csr"))
    x, y = (np.indices((side, side)).reshape(2, -1) + 1) / (side + 1)
    return manufactured(M, 1e-3 * dome(x, y, 0.5) ** 2 * hills(x, y, 0.5))
