"""The vector potential in a box with perfectly conducting walls, by finite integration and with no gauge."""

import numpy as np
import scipy.sparse as sp
from scipy.constants import mu_0

from .case import manufactured, membership
from .staggered import AXES, Grid, dome, hills

_WIDTH = 0.2


def _in_cells(grid, places, values):
    return np.concatenate([grid.neighbours(place) @ values for place in places])


def _curl_curl(grid, permeability):
    """The matrix, and a potential that is a curl and so has no gradient in it."""
    curl, h = grid.curl(), _WIDTH / grid.side
    reluctance = _in_cells(grid, grid.faces, 1 / (mu_0 * permeability * h))
    stream = grid.vector_field(grid.faces, lambda *at: dome(*at) * hills(*at))
    return curl.T.tocsr() @ (sp.diags_array(reluctance) @ curl), 1e-3 * _WIDTH * (curl.T @ stream)


def magnetostatics(unknowns, permeability=2000.0):
    """A square iron yoke in air. The null space's columns are the discrete gradient."""
    grid = Grid.holding(unknowns, per_cell=3)
    x, y, z = abs(grid.points() - 0.5)
    iron = (np.maximum(x, y) > 0.14) & (np.maximum(x, y) < 0.34) & (z < 0.21)
    return manufactured(*_curl_curl(grid, np.where(iron, permeability, 1.0)), grid.gradient())


def eddy_currents(unknowns, conductivity=3.5e7, frequency=50.0):
    """An aluminium slab in air. M is complex symmetric, and annuls the gradients that vanish in the slab."""
    grid = Grid.holding(unknowns, per_cell=3)
    x, y, z = abs(grid.points() - 0.5)
    slab = 1.0 * ((x < 0.29) & (y < 0.29) & (z < 0.13))
    M, potential = _curl_curl(grid, np.ones(slab.size))
    filled = _in_cells(grid, grid.edges, slab)
    M = M + sp.diags_array(2j * np.pi * frequency * conductivity * _WIDTH / grid.side * filled)
    in_air = grid.neighbours(AXES) @ slab == 0
    null = grid.gradient() @ membership(np.cumsum(in_air) * in_air)
    return manufactured(M, potential * (1 + 0.5j * filled), null)
