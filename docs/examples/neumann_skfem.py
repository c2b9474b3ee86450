"""Pure Neumann in scikit-fem on a graded mesh, with no pinned node and no multiplier."""

import numpy as np
import skfem
from skfem.models.poisson import laplace, mass

from proxinv_sparse.fem import skfem_solver


def exact(x):
    """It has no flux through the boundary of the unit square, and its integral is zero."""
    return np.cos(np.pi * x[0]) * np.cos(2 * np.pi * x[1])


def l2_error(cells, element):
    ticks = np.linspace(0, 1, cells + 1) ** 2
    basis = skfem.Basis(skfem.MeshTri.init_tensor(ticks, ticks), element, intorder=6)
    load = skfem.LinearForm(lambda v, w: 5 * np.pi**2 * exact(w.x) * v).assemble(basis)
    u = skfem.solve(laplace.assemble(basis), load, solver=skfem_solver(mass=mass.assemble(basis)))
    return skfem.Functional(lambda w: (w.u - exact(w.x)) ** 2).assemble(basis, u=u) ** 0.5


orders = {}
for degree, element in (1, skfem.ElementTriP1()), (2, skfem.ElementTriP2()):
    errors = np.array([l2_error(cells, element) for cells in (16, 32, 64)])
    orders[degree] = np.log2(errors[:-1] / errors[1:])
    print(f"P{degree}: L2 errors", *(f"{error:.1e}" for error in errors), "orders", orders[degree].round(2))
