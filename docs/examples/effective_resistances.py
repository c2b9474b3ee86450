"""Effective resistances in a network of two separate grids and an isolated node.

With L the graph Laplacian, the resistance between nodes i and j is L†ᵢᵢ + L†ⱼⱼ - 2 L†ᵢⱼ. L has one null
vector for each component, and the solver finds them. The formula holds only within a component.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, laplacian

import proxinv_sparse as px

rng = np.random.default_rng(0)


def grid(rows, columns):
    """Random conductances between neighbours."""
    edges = sp.kronsum(sp.eye_array(columns, k=1), sp.eye_array(rows, k=1), format="csr")
    edges.eliminate_zeros()
    edges.data = rng.uniform(0.5, 2, edges.nnz)
    return edges + edges.T


conductances = sp.block_diag([grid(20, 20), grid(10, 15), sp.csr_array((1, 1))], format="csr")
components, component = connected_components(conductances)
P = px.pinv(laplacian(conductances))


def resistances(i, j):
    # One call, so that each column is solved for once.
    ii, jj, ij = P.entries([i, j, i], [i, j, j])
    return np.where(component[i] == component[j], ii + jj - 2 * ij, np.inf)


sources, sinks = np.array([0, 0, 400, 0, 550]), np.array([1, 399, 549, 400, 0])
between = resistances(sources, sinks)
for source, sink, resistance in zip(sources, sinks, between, strict=True):
    print(f"resistance from {source:3} to {sink:3}: {resistance:.6f}")

# Foster's theorem: conductance times resistance, summed over the edges, is nodes less components.
edges = sp.triu(conductances, format="coo")
foster = edges.data @ resistances(*edges.coords)
print(f"Foster's sum: {foster:.6f}, for {component.size} nodes in {components} components")
