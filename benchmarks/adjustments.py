"""Standard errors beside fixed effects against absorbing them, and what constraints and correlation cost."""

from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, splu

import proxinv_sparse as px

from .least_squares import gradient
from .measure import checked, duration, table, timed


def trade(rng, countries, years=25):
    """Effects for each exporter and year, importer and year, and pair."""
    exporter, importer, year = np.mgrid[:countries, :countries, :years].reshape(3, -1)
    levels = np.column_stack(
        [exporter * years + year, importer * years + year, exporter * countries + importer]
    )
    return levels[(exporter != importer) & (rng.random(year.size) < 0.95)]


def wages(rng, workers, years=10):
    """Effects for each worker, firm and year. One worker in five moves each year."""
    worker, year = np.mgrid[:workers, :years].reshape(2, -1)
    hired = np.maximum.accumulate(np.arange(year.size) * ((year == 0) | (rng.random(year.size) < 0.2)))
    return np.column_stack([worker, rng.integers(workers // 10, size=year.size)[hired], year])


def by_cg(effects, columns):
    back = effects.T.tocsr()
    normal = LinearOperator((effects.shape[1],) * 2, lambda v: back @ (effects @ v))
    jacobi = sp.diags_array(1 / back.sum(axis=1))
    return np.column_stack([v - effects @ cg(normal, back @ v, M=jacobi, rtol=1e-11)[0] for v in columns.T])


def by_within(codes, columns):
    import within

    options = within.LsmrOptions(tol=1e-11)
    return within.solve_batch(np.asfortranarray(codes, np.uint32), columns, options=options).demeaned


def regression(name, levels, rng):
    codes = np.column_stack([np.unique(one, return_inverse=True)[1] for one in levels.T])
    effects = sp.hstack([sp.eye_array(one.max() + 1, format="csr")[one] for one in codes.T], format="csr")
    X = rng.standard_normal((len(codes), 3)) * [10, 2e4, 1] + [40, 5e4, 0]
    y = X @ [0.1, 1e-4, 1] + effects @ rng.standard_normal(effects.shape[1]) + rng.standard_normal(len(X))
    M, columns = sp.hstack([sp.csr_array(X), effects], format="csr"), np.column_stack([X, y])

    def ours():
        P = px.pinv(M)
        return (P @ y)[:3], P.covariance(*np.ix_(range(3), range(3)))

    def theirs(absorbed):
        covariance = np.linalg.inv(absorbed[:, :3].T @ absorbed[:, :3])
        return covariance @ (absorbed[:, :3].T @ absorbed[:, 3]), covariance

    peers = {"`cg`": lambda: theirs(by_cg(effects, columns))}
    if find_spec("within"):
        peers["`within`"] = lambda: theirs(by_within(codes, columns))
    (seconds, found), times = timed(ours, seconds=5), {}
    for peer, action in peers.items():
        times[peer], right = timed(action)
        checked(
            *(
                np.array([slopes, covariance.diagonal()]).reshape(1, -1)
                for slopes, covariance in (found, right)
            )
        )
    return [
        (f"Three slopes and their covariance, {len(X):,} rows of {name}", seconds, *pair)
        for pair in times.items()
    ]


def networks(side, rng):
    G = gradient(side)
    (height, size), laplacian = G.shape, sp.csr_array(G.T @ G)
    d, weights = rng.standard_normal(height), rng.uniform(1, 9, height)
    C = laplacian[rng.choice(np.arange(1, size), size // 5, replace=False)]
    C = sp.vstack([sp.eye_array(1, size), C], format="csr")

    def by_multipliers():
        weighted = G.T @ sp.diags_array(weights)
        saddle = sp.block_array([[weighted @ G, C.T], [C, None]], format="csc")
        return splu(saddle).solve(np.append(weighted @ d, np.zeros(C.shape[0])))[:size]

    ours, x = timed(lambda: px.pinv(G, weights=weights, constraints=C) @ d)
    theirs, right = timed(by_multipliers)
    checked(x, right)
    yield f"{size:,} heights under {C.shape[0]:,} constraints", ours, "`splu`", theirs

    roots, baselines = rng.standard_normal((height, 3, 3)), sp.kron(G, sp.eye_array(3), format="csr")
    W = sp.bsr_array((roots @ roots.mT + np.eye(3), np.arange(height), np.arange(height + 1))).tocsr()
    held, d = baselines[:, 3:], rng.standard_normal(3 * height)
    ours, x = timed(lambda: px.pinv(baselines, weights=W) @ d)
    theirs, right = timed(lambda: splu(sp.csc_array(held.T @ W @ held)).solve(held.T @ (W @ d)))
    checked(x[3:] - np.tile(x[:3], size - 1), right)
    yield f"{height:,} correlated baselines", ours, "`splu`", theirs

    ours, value = timed(lambda: px.pinv(laplacian).logdet())
    theirs, right = timed(lambda: np.log(abs(splu(laplacian[1:, 1:].tocsc()).U.diagonal())).sum())
    checked(np.array([value]), np.array([right + np.log(size)]))
    yield f"`logdet`, {side}² Neumann grid", ours, "`splu`", theirs


def run(plan) -> str:
    rng = np.random.default_rng(0)
    countries, workers, side = (30, 3_000, 40) if plan.quick else (200, 100_000, 200)
    races = [
        *regression("trade", trade(rng, countries), rng),
        *regression("wages", wages(rng, workers), rng),
        *networks(side, rng),
    ]
    rows = [
        [name, duration(ours), f"{peer}, {duration(theirs)}", f"{ours / theirs:.1f}"]
        for name, ours, peer, theirs in races
    ]
    method = (
        "The peers absorb the effects and regress on what is left. They give no effects of least norm, and "
        "no bound on their error. `within` is timed where the package `within-py` is installed."
    )
    return f"{table(['Work', 'Time', 'Against', 'Ratio'], rows)}\n\n{method}"
