"""Steady diffusion in FiPy with no flux through any wall, and a source that does not balance."""

import fipy
import numpy as np
import scipy.sparse as sp

from proxinv_sparse.fem import FiPySolver

widths = np.diff(np.linspace(0, 1, 49) ** 1.5)
mesh = fipy.Grid2D(dx=widths, dy=widths)
x, y = mesh.cellCenters.value
exact = np.cos(np.pi * x) * np.cos(np.pi * y)
source = fipy.CellVariable(mesh=mesh, value=2 * np.pi**2 * exact + 1)  # the 1 has nowhere to go

phi = fipy.CellVariable(mesh=mesh)
solver = FiPySolver(mass=sp.diags_array(mesh.cellVolumes))
(fipy.DiffusionTerm() + source == 0).solve(var=phi, solver=solver)

print(f"largest error {abs(phi.value - exact).max():.1e}")
print(f"integral      {phi.value @ mesh.cellVolumes:.0e}")
print(f"imbalance     {solver.result.imbalance:.2f}")
