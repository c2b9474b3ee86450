"""A cantilever cut in two. The outer half floats, and interface forces λ join it to the clamped half.

With Kₛ uₛ = fₛ - Bₛᵀλ and B₁u₁ + B₂u₂ = 0, the floating half is u₂ = K₂†(f₂ - B₂ᵀλ) + R α, where R spans the
null space of K₂. Its load must balance: Rᵀ(f₂ - B₂ᵀλ) = 0.
"""

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.sparse.linalg import aslinearoperator, cg
from skfem.models.elasticity import lame_parameters, linear_elasticity

import proxinv_sparse as px

mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 4, 41), np.linspace(0, 1, 11))
whole = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
elasticity = linear_elasticity(*lame_parameters(1e3, 0.3))
weight = skfem.LinearForm(lambda v, w: -v[1])
x = whole.doflocs[0]


def subdomain(elements, dofs, sign):
    """Its pseudo-inverse, its load, and the signed matrix that picks its side of the interface."""
    basis = whole.with_elements(elements)
    K, f = elasticity.assemble(basis)[dofs][:, dofs], weight.assemble(basis)[dofs]
    return px.pinv(K, rtol=1e-10), f, sign * sp.eye_array(f.size, format="csr")[x[dofs] == 2]


inner, outer = (x > 0) & (x <= 2), x >= 2
P1, f1, B1 = subdomain(lambda centre: centre[0] < 2, inner, 1)
P2, f2, B2 = subdomain(lambda centre: centre[0] > 2, outer, -1)
R = P2.null_space()

G = B2 @ R
F = aslinearoperator(B1) @ P1 @ aslinearoperator(B1.T) + aslinearoperator(B2) @ P2 @ aslinearoperator(B2.T)
gap = B1 @ (P1 @ f1) + B2 @ (P2 @ f2)

# Start from forces that balance the floating half, and let CG move only among such forces.
forces = np.linalg.pinv(G.T) @ (R.T @ f2)
balanced = aslinearoperator(np.eye(len(G)) - G @ np.linalg.pinv(G))
forces += cg(balanced @ F @ balanced, balanced @ (gap - F @ forces), rtol=1e-10)[0]
alpha = np.linalg.pinv(G) @ (F @ forces - gap)

u = np.zeros(whole.N)
u[inner] = P1 @ (f1 - B1.T @ forces)
u[outer] = P2 @ (f2 - B2.T @ forces) + R @ alpha

undivided = skfem.solve(
    *skfem.condense(elasticity.assemble(whole), weight.assemble(whole), D=np.flatnonzero(x == 0))
)
difference = np.linalg.norm(u - undivided) / np.linalg.norm(undivided)
print(f"{R.shape[1]} rigid-body modes; differs from the undivided solve by {difference:.0e}")
