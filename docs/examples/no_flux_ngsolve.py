"""The no-flux Poisson problem in NGSolve, with cubic elements on an unstructured mesh."""

import ngsolve as ng
from netgen.geom2d import unit_square

from proxinv_sparse.fem import ngsolve_inverse

mesh = ng.Mesh(unit_square.GenerateMesh(maxh=0.1))
space = ng.H1(mesh, order=3)
u, v = space.TnT()
exact = ng.cos(ng.pi * ng.x) * ng.cos(ng.pi * ng.y)

stiffness = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx).Assemble()
mass = ng.BilinearForm(u * v * ng.dx).Assemble()
load = ng.LinearForm(2 * ng.pi**2 * exact * v * ng.dx).Assemble()

solution = ng.GridFunction(space)
solution.vec.data = ngsolve_inverse(stiffness.mat, space.FreeDofs(), mass=mass.mat) * load.vec

error = ng.Integrate((solution - exact) ** 2, mesh, order=8) ** 0.5
integral = ng.Integrate(solution, mesh)
print(f"L2 error {error:.1e}, integral {integral:.0e}")
