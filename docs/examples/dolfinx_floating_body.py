"""A steel bar with no supports, pulled at both ends. Run it on any number of MPI ranks."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI

YOUNG, POISSON, STRESS = 2e11, 0.3, 1e8
shear = YOUNG / (2 * (1 + POISSON))
lame = 2 * shear * POISSON / (1 - 2 * POISSON)

bar = mesh.create_box(MPI.COMM_WORLD, [(0, 0, 0), (1, 0.2, 0.2)], (15, 3, 3))
V = fem.functionspace(bar, ("Lagrange", 1, (3,)))
u, v, normal = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(bar)
stress = 2 * shear * ufl.sym(ufl.grad(u)) + lame * ufl.div(u) * ufl.Identity(3)

# No boundary condition and no null space: the six rigid motions are found.
problem = LinearProblem(
    ufl.inner(stress, ufl.grad(v)) * ufl.dx,
    STRESS * normal[0] * v[0] * ufl.ds,
    petsc_options_prefix="bar_",
    petsc_options={
        "ksp_type": "python",
        "ksp_python_type": "proxinv_sparse.fem.PETScSolver",
        "ksp_rtol": 1e-8,
        "ksp_error_if_not_converged": True,
    },
)
displacement = problem.solve()
result = problem.solver.getPythonContext().result

# The bar stretches about its centre, which does not move.
owned = V.dofmap.index_map.size_local
along = displacement.x.array.reshape(-1, 3)[:owned, 0]
stretch = 2 * bar.comm.allreduce(np.max(along, initial=0), MPI.MAX)
if bar.comm.rank == 0:
    print(f"{result.nullity} rigid motions; the bar is {1e3 * stretch:.4f} mm longer")
