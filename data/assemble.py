"""Assemble the sample problems with scikit-fem and write them beside this script."""

import textwrap
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
import skfem
from skfem.models.elasticity import lame_parameters, linear_elasticity
from skfem.models.poisson import laplace

FOLDER = Path(__file__).resolve().parent


def write(name: str, array: np.ndarray | sp.sparray, comment: str, *, symmetric: bool = False) -> None:
    if symmetric:  # assembly leaves the two triangles a rounding error apart
        array = (array + array.T) / 2
    scipy.io.mmwrite(
        FOLDER / f"{name}.mtx",
        array.reshape(array.shape[0], -1),
        comment=textwrap.indent(textwrap.fill(comment, 90), " "),
        symmetry="symmetric" if symmetric else "general",
    )


def neumann() -> None:
    ticks = np.linspace(0, 1, 21) ** 1.5
    basis = skfem.Basis(skfem.MeshTri.init_tensor(ticks, ticks), skfem.ElementTriP1())
    source = skfem.LinearForm(lambda v, w: np.exp(-20 * ((w.x[0] - 0.3) ** 2 + (w.x[1] - 0.6) ** 2)) * v)
    write(
        "neumann",
        laplace.assemble(basis),
        "The Laplacian on the unit square with pure Neumann conditions: linear triangles on a graded mesh. "
        "Symmetric positive semidefinite. The null space is the constants.",
        symmetric=True,
    )
    write(
        "neumann_load",
        source.assemble(basis),
        "A Gaussian source for neumann.mtx. It does not sum to zero, so the system has no exact solution.",
    )


def elastic_body() -> None:
    mesh = skfem.MeshTet.init_tensor(np.linspace(0, 0.4, 9), np.linspace(0, 0.1, 4), np.linspace(0, 0.05, 3))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP1()))
    end = basis.boundary(lambda x: np.isclose(x[0], 0.4))
    write(
        "elastic_body",
        linear_elasticity(*lame_parameters(210e9, 0.3)).assemble(basis),
        "The stiffness in N/m of a free steel bar, 0.4 x 0.1 x 0.05 m, E = 210 GPa, nu = 0.3: linear "
        "tetrahedra, with the x, y and z displacements of each node in turn. Symmetric positive "
        "semidefinite. The null space is the six rigid-body motions.",
        symmetric=True,
    )
    write(
        "elastic_body_load",
        skfem.LinearForm(lambda v, w: -1e6 * v[2]).assemble(end),
        "Nodal forces in N for elastic_body.mtx: a downward traction of 1 MPa on one end. "
        "Nothing balances it, so the system has no exact solution.",
    )


def gradient() -> None:
    mesh = skfem.MeshTri.init_circle(4)
    tails, heads = mesh.facets
    weights = 1 / np.linalg.norm(mesh.p[:, heads] - mesh.p[:, tails], axis=0)
    nodes = sp.eye_array(mesh.nvertices, format="csr")
    matrix = sp.diags_array(weights) @ (nodes[heads] - nodes[tails])
    height = np.sin(2 * mesh.p[0]) * np.cos(3 * mesh.p[1])
    write(
        "gradient",
        matrix,
        "The slope along each edge (row) of a triangulated unit disc, from the heights at its nodes "
        "(columns). Rectangular and rank deficient. The null space is the constants.",
    )
    write(
        "gradient_data",
        matrix @ height + 0.05 * np.random.default_rng(0).standard_normal(len(weights)),
        "Slopes of sin(2x) cos(3y) for gradient.mtx, plus Gaussian noise of standard deviation 0.05. "
        "No heights have exactly these slopes.",
    )


if __name__ == "__main__":
    neumann()
    elastic_body()
    gradient()
