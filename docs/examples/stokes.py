"""Oil in a cavity with a moving lid, in SI units. No pressure is pinned, so the matrix is singular.

python stokes.py [picture.png]
"""

import sys

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.models.general import divergence
from skfem.models.poisson import vector_laplace

import proxinv_sparse as px

width, viscosity, lid_speed = 0.1, 0.1, 0.01  # m, Pa s, m/s

mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, width, 25)] * 2)
velocity = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
pressure = velocity.with_element(skfem.ElementTriP1())
A, B = viscosity * vector_laplace.assemble(velocity), -divergence.assemble(velocity, pressure)
K = sp.block_array([[A, B.T], [B, None]], format="csr")

# The lid slows towards the corners, where the pressure would otherwise be infinite.
solution = np.zeros(K.shape[0])
lid = velocity.get_dofs(lambda x: np.isclose(x[1], width)).all("u^1")
solution[lid] = lid_speed * (1 - (2 * velocity.doflocs[0, lid] / width - 1) ** 4)
M, d, _, free = skfem.condense(K, np.zeros(K.shape[0]), x=solution, D=velocity.get_dofs().all())

result = px.lstsq(M, d)
solution[free] = result.x
u, p = np.split(solution, [velocity.N])
print(result)

if len(sys.argv) > 1:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 3.1), layout="constrained")
    left, right = figure.subplots(1, 2, subplot_kw={"aspect": 1, "xlabel": "m"}, sharey=True)
    ticks = np.linspace(0, width, 60)
    ux, uy = (velocity.probes(np.reshape(np.meshgrid(ticks, ticks), (2, -1))) @ u).reshape(2, 60, 60)
    speed = left.contourf(ticks, ticks, np.hypot(ux, uy), 10, cmap="Blues")
    left.streamplot(ticks, ticks, ux, uy, color="black", linewidth=0.6, density=0.7, arrowsize=0.7)
    levels = np.linspace(-0.15, 0.15, 21)
    isobars = right.tricontourf(*mesh.p, mesh.t.T, p, levels, cmap="RdBu_r", extend="both")
    left.set(xlim=(0, width), ylim=(0, width))
    figure.colorbar(speed, label="speed (m/s)")
    figure.colorbar(isobars, label="pressure (Pa)", ticks=levels[::5])
    figure.savefig(sys.argv[1], dpi=90, metadata={"Software": None})
