"""Regression and adjustment."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay

from .case import manufactured, membership, saddle_point
from .staggered import hills


def redundant_kkt(unknowns, routes=8, per_region=10):
    """Shipments in kg, adjusted to the totals of each sender, each receiver and each region of senders.

    A region's total repeats those of its senders, and all that is sent is received.
    """
    rng, places = np.random.default_rng(0), round(unknowns / (routes + 2 + 1 / per_region))
    hops = rng.integers(places, size=(places, routes))
    hops[:, :2] = 0, 1  # these join all the places
    sender = np.repeat(np.arange(places), routes)
    sent, received = membership(sender).T, membership((sender + hops.ravel()) % places).T
    regions, ones = membership(np.arange(places) // per_region), np.ones((places, 1))
    B = sp.vstack([sent, received, regions.T @ sent])
    redundancies = sp.block_array([[ones, regions], [-ones, None], [None, -sp.eye_array(regions.shape[1])]])
    spread = 10 ** rng.uniform(1, 3, sender.size)
    changes, multipliers = rng.normal(0, spread), rng.normal(0, 0.01, B.shape[0])
    return saddle_point(sp.diags_array(spread**-2), B, changes, multipliers, redundancies)


def fixed_effects(unknowns, years=12, spell=5, staff=10):
    """Log wages on worker, firm and year. A third of the workers move. The year columns are dense."""
    rng, pairs = np.random.default_rng(0), round((unknowns - years) / (2 + 2 / staff))
    workers, firms = 2 * pairs, 2 * pairs // staff
    worker, tenure = np.indices((workers, spell)).reshape(2, -1)
    year = worker // 2 % (years - spell + 1) + tenure
    moves_at, moves_to = rng.integers(2, 3 * spell - 4, workers), firms * rng.random(workers) ** 2
    firm = np.where(tenure < moves_at[worker], worker % firms, moves_to.astype(int)[worker])
    jobs = sp.hstack([membership(worker), membership(firm)], format="csr")
    # In each labour market a constant may pass from workers to firms, and in all from workers to years.
    markets = membership(connected_components(jobs.T @ jobs, directed=False)[1])
    is_worker = np.arange(workers + firms) < workers
    null = sp.block_array(
        [
            [sp.diags_array(2.0 * is_worker - 1) @ markets, 1.0 * is_worker[:, None]],
            [None, -np.ones((years, 1))],
        ]
    )
    # No effect explains a difference in differences between two workers who start together and stay put.
    misfit = np.kron(rng.normal(size=pairs), np.kron([1, -1], np.eye(spell)[0] - np.eye(spell)[1]))
    M = sp.hstack([jobs, membership(year)])
    return manufactured(M, rng.normal(0, 0.3, M.shape[1]), null, misfit=misfit)


def survey_network(unknowns, finest=1e-4, coarsest=1.0):
    """Height differences along a triangulation, each divided by its standard deviation in metres."""
    rng = np.random.default_rng(0)
    stations = rng.random((unknowns, 2))
    corners = np.sort(Delaunay(stations).simplices).astype(np.int64)
    sides = corners[:, [0, 1, 0]] * unknowns + corners[:, [1, 2, 2]]
    lines, line_of_side = np.unique(sides.ravel(), return_inverse=True)
    start, end = (membership(station, unknowns) for station in np.divmod(lines, unknowns))
    deviations = finest * (coarsest / finest) ** rng.random(lines.size)
    # Each triangle fails to close, by an amount that suits its least precise side.
    circulation = rng.normal(size=len(corners)) / deviations[line_of_side].reshape(-1, 3).max(axis=1)
    misfit = deviations * np.bincount(line_of_side, np.outer(circulation, [1, 1, -1]).ravel())
    M, heights = sp.diags_array(1 / deviations) @ (end - start), 100 * hills(*stations.T, 0.0)
    return manufactured(M, heights, np.ones((unknowns, 1)), misfit=misfit)
