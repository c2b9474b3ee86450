"""A no-flux problem whose NGSolve form is never assembled. The argument is how often the mesh is refined."""

import sys

import ngsolve as ng
from netgen.geom2d import unit_square

from proxinv_sparse.fem import ngsolve_inverse

mesh = ng.Mesh(unit_square.GenerateMesh(maxh=0.045))
for _ in range(int(sys.argv[1]) if len(sys.argv) > 1 else 5):
    mesh.Refine()
space = ng.H1(mesh, order=1)
u, v = space.TnT()
conductivity, exact = 1 + 9 * ng.x * ng.y, ng.cos(ng.pi * ng.x) * ng.cos(ng.pi * ng.y)
flux = conductivity * ng.CF((exact.Diff(ng.x), exact.Diff(ng.y)))

stiffness = ng.BilinearForm(conductivity * ng.grad(u) * ng.grad(v) * ng.dx, nonassemble=True).Assemble()
load = ng.LinearForm(flux * ng.grad(v) * ng.dx).Assemble()

solution, inverse = ng.GridFunction(space), ngsolve_inverse(stiffness.mat, structure="psd")
solution.vec.data = inverse * load.vec

misfit = conductivity * ng.grad(solution) - flux
error = (ng.Integrate(misfit * misfit, mesh) / ng.Integrate(flux * flux, mesh)) ** 0.5
print(f"{space.ndof:,} unknowns, flux error {error:.1e}, by {inverse.result.method}")
