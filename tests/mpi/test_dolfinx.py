"""The manual's DOLFINx programs, against exact solutions that their elements can represent."""

import runpy
from pathlib import Path

import numpy as np
from mpi.spread import WORLD

EXAMPLES = Path(__file__).resolve().parents[2] / "docs" / "examples"


def nodal(function):
    """The places and the values of all nodes, from every rank."""
    space = function.function_space
    owned, size = space.dofmap.index_map.size_local, space.dofmap.index_map_bs
    parts = space.tabulate_dof_coordinates()[:owned], function.x.array.reshape(-1, size)[:owned]
    return [np.vstack(WORLD.allgather(part)) for part in parts]


def test_a_floating_body():
    found = runpy.run_path(str(EXAMPLES / "dolfinx_floating_body.py"))
    points, values = nodal(found["displacement"])
    # The grid of nodes is symmetric, so a strain about its centre has no share of any rigid motion.
    exact = 5e-4 * (points - [0.5, 0.1, 0.1]) * [1, -0.3, -0.3]
    assert found["result"].nullity == 6 and np.linalg.norm(values - exact) <= 1e-8 * np.linalg.norm(exact)


def test_enclosed_stokes_flow():
    found = runpy.run_path(str(EXAMPLES / "dolfinx_stokes.py"))
    (points, velocity), (corners, pressure) = nodal(found["velocity"]), nodal(found["pressure"])
    exact = np.r_[np.outer(points[:, 1] * (1 - points[:, 1]), [1, 0]).ravel(), 1 - 2 * corners[:, 0]]
    error = np.r_[velocity.ravel(), pressure.ravel()] - exact
    assert found["result"].nullity == 1 and np.linalg.norm(error) <= 1e-8 * np.linalg.norm(exact)
