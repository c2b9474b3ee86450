"""The heights of a levelling network with their variances, from a weighted least-squares fit.

Only differences of height are measured, so the weighted design matrix A has the constants as its null
space. The fit of least norm has mean height zero, and its covariance is s² (AᵀA)† = s² A†A†ᵀ.
"""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay

import proxinv_sparse as px

rng = np.random.default_rng(0)
count = 300
places, truth = rng.uniform(0, 20, (count, 2)), rng.normal(0, 5, count)  # km, m
truth -= truth.mean()

# Each line between neighbours is levelled once, with an error of 1 mm for each √km.
starts, neighbours = Delaunay(places).vertex_neighbor_vertices
links = sp.csr_array((np.ones(neighbours.size), neighbours, starts))
first, second = sp.triu(links, format="coo").coords
identity = sp.eye_array(count, format="csr")
differences = identity[second] - identity[first]
deviations = 1e-3 * np.sqrt(np.linalg.norm(places[second] - places[first], axis=1))
measured = differences @ truth + rng.normal(0, deviations)

A, d = sp.diags_array(1 / deviations) @ differences, measured / deviations
P = px.pinv(A, rtol=1e-10)
fit = P.solve(d)
rank = count - P.null_space().shape[1]
unit_variance = fit.residual_norm**2 / (d.size - rank)

# The diagonal of (AᵀA)†, by selected inversion: about the cost of a factor, not of a solve for each height.
variances = unit_variance * P.variances()

# The same from the normal matrix, formed by hand.
from_normal_matrix = unit_variance * px.pinv(A.T @ A).diagonal()

spread = np.sqrt(variances)
print(f"{d.size} measurements of {count} heights, rank {rank}, variance of unit weight {unit_variance:.3f}")
print(f"standard deviations from {1e3 * spread.min():.2f} to {1e3 * spread.max():.2f} mm")
print(f"{np.mean(abs(fit.x - truth) < 2 * spread):.0%} of the heights are within two of them")
print(f"the two ways differ by {abs(from_normal_matrix / variances - 1).max():.0e}")
