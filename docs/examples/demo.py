"""What `make demo` runs: a least-squares solve, the proximal steps behind it, and a block of columns."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import proxinv_sparse as px

side = 20
line, eye = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side)), sp.eye_array(side)
G = sp.vstack([sp.kron(line, eye), sp.kron(eye, line)], format="csr")
across, up = np.indices((side, side)).reshape(2, -1) / side
heights = np.sin(3 * across) * np.cos(2 * up)
slopes = G @ heights + 1e-3 * np.random.default_rng(0).standard_normal(G.shape[0])
dense_inverse = np.linalg.pinv(G.toarray(), rcond=1e-12)
exact = dense_inverse @ slopes


def error_of(x, answer):
    return np.max(np.linalg.norm(x - answer, axis=0) / np.linalg.norm(answer, axis=0))


print(f"""\
1. A least-squares solve

We recover {G.shape[1]} heights on a grid from {G.shape[0]} noisy differences between neighbours. No heights
fit them all, and adding a constant changes nothing, so the matrix G is tall and singular. The solver is told
neither.
""")
result = px.lstsq(G, slopes)
print(f"""\
    lstsq(G, slopes): {result.status.value}, by a {result.method}
    null vectors found  {result.nullity}
    error estimate      {result.error_estimate:.0e}
    true error          {error_of(result.x, exact):.0e}, against a dense SVD

2. The method, step by step

Each proximal step solves (G'G + I/mu) dx = G'(d - G x), here by CG with mu = 1000. CG stops early,
once Luque's rule allows the error that it leaves. The rule tightens as the steps get shorter.

    step   length of dx   error allowed   error left   CG iterations   true error of x""")
steps = list(px.proximal_steps(G, slopes, inner="cg", mu=1000, criterion=px.Luque(eps=0.1), maxiter=5))
for step in steps:
    inexactness = f"{step.inner_tolerance:16.1e}{step.inner_error:13.1e}{step.inner_iterations:16}"
    print(f"{step.k + 1:8}{step.step_norm:15.1e}{inexactness}{error_of(step.x, exact):18.1e}")

print("""
3. A block of columns of a pseudo-inverse

The Laplacian L = G'G is singular too. We pass it as a LinearOperator, which offers only its
products with vectors, and ask for 16 columns of its pseudo-inverse by CG with multigrid.
The first run after an install pauses here, to compile the multigrid kernels.
""")
P = px.pinv(aslinearoperator(G.T @ G), inner="amg")
block = P.solve(sp.eye_array(side**2, 16))  # P.columns(slice(16)) gives block.x alone
print(f"""\
    {block.status.value}, by {block.method}
    shape               {block.x.shape}
    error estimate      {block.error_estimate.max():.0e}, for the worst column
    true error          {error_of(block.x, dense_inverse @ dense_inverse[:16].T):.0e}

The code is in docs/examples/demo.py, and docs/tutorial.md follows a finite element problem.""")
