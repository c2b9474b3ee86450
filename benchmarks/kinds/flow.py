"""Flow in a closed cube, on a staggered grid."""

import numpy as np
import scipy.sparse as sp

from .case import manufactured, saddle_point
from .staggered import Grid, dome, hills


def stokes(unknowns, viscosity=0.1, width=0.1, speed=0.01):
    """Oil in a box, by the marker-and-cell scheme. The level of the pressure is free."""
    grid = Grid.holding(unknowns, per_cell=4)
    h = width / grid.side
    friction = sp.block_diag([viscosity * h * grid.laplacian(face) for face in grid.faces], format="csr")
    velocity = speed * grid.vector_field(grid.faces, lambda *at: dome(*at) * hills(*at))
    pressure = 10 * viscosity * speed / width * hills(*grid.points())
    return saddle_point(
        friction, -(h**2) * grid.divergence(), velocity, pressure, np.ones((pressure.size, 1))
    )


def darcy(unknowns, viscosity=1e-3, width=100.0):
    """Water in sealed, layered rock, on Raviart-Thomas bricks. Fluxes are in m³/s and pressures in Pa."""
    grid = Grid.holding(unknowns, per_cell=4)
    x, y, z = grid.points()
    permeability = 1e-13 * 10 ** (np.sin(20 * z + 3 * x) + np.random.default_rng(0).normal(0, 0.3, x.size))
    resistance = sp.diags_array(viscosity / permeability * grid.side / width)
    # Over a cell, the square of a linear flux is that of its mean and a twelfth of that of its change.
    parts = [(grid.neighbours(face).T, grid.difference(face, *face)) for face in grid.faces]
    A = sp.block_diag([a.T @ resistance @ a + b.T @ resistance @ b / 12 for a, b in parts], format="csr")
    B, pressure = -grid.divergence(), 1e5 * hills(x, y, z)
    return saddle_point(A, B, -(B.T @ pressure) / A.diagonal(), pressure, np.ones((x.size, 1)))


def convection(unknowns, diffusivity=1.4e-7, width=0.1, speed=0.01):
    """Heat in stirred water between cold walls, by upwind finite volumes. The Péclet number is about 10⁴."""
    grid = Grid.holding(unknowns, per_cell=1)
    h = width / grid.side
    flux = grid.curl() @ grid.vector_field(grid.edges, lambda *at: dome(*at) * hills(*at))
    flux *= speed * h**2 / np.sqrt(np.mean(flux**2))
    behind, ahead = (sp.vstack([grid.neighbours(face, k, 1 - k) for face in grid.faces]) for k in (1.0, 0.0))
    carried = sp.diags_array(flux.clip(min=0)) @ behind + sp.diags_array(flux.clip(max=0)) @ ahead
    M, cells = grid.divergence() @ carried + diffusivity * h * grid.laplacian(), grid.points()
    return manufactured(M, 20 * dome(*cells) * hills(*cells))
