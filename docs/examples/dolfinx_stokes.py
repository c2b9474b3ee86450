"""Stokes flow in a closed channel, whose pressure has no level. Run it on any number of MPI ranks."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI
from ufl import div, dx, grad, inner

square = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
V, Q = fem.functionspace(square, ("Lagrange", 2, (2,))), fem.functionspace(square, ("Lagrange", 1))
u, p, v, q = ufl.TrialFunction(V), ufl.TrialFunction(Q), ufl.TestFunction(V), ufl.TestFunction(Q)

# The velocity is given on the whole boundary, as that of Poiseuille's flow.
parabola = fem.Function(V)
parabola.interpolate(lambda x: np.stack([x[1] * (1 - x[1]), 0 * x[0]]))
square.topology.create_connectivity(1, 2)
boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(square.topology))

# No pressure is pinned. Either sign of q div(u) will do.
problem = LinearProblem(
    [[inner(grad(u), grad(v)) * dx, -p * div(v) * dx], [q * div(u) * dx, None]],
    [inner(fem.Constant(square, (0.0, 0.0)), v) * dx, ufl.ZeroBaseForm((q,))],
    bcs=[fem.dirichletbc(parabola, boundary)],
    kind="mpi",
    petsc_options_prefix="channel_",
    petsc_options={
        "ksp_type": "python",
        "ksp_python_type": "proxinv_sparse.fem.PETScSolver",
        "ksp_rtol": 1e-8,
        "ksp_error_if_not_converged": True,
    },
)
velocity, pressure = problem.solve()
result = problem.solver.getPythonContext().result

highest = square.comm.allreduce(np.max(pressure.x.array, initial=0), MPI.MAX)
if square.comm.rank == 0:
    print(f"nullity {result.nullity}; the pressure falls from {highest:.6f} to its negative")
