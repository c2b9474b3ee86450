"""Products with a matrix-free operator, against LSMR's."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import proxinv_sparse as px

from . import peers, problems
from .measure import RTOL, checked, error_of, table, verdict

_SAMPLED = 4


class Counting(LinearOperator):
    def __init__(self, M):
        super().__init__(M.dtype, M.shape)
        self.M, self.counts = M, []  # a list, because threads may append to one safely

    def _matmat(self, X):
        self.counts.append(X.shape[1])
        return self.M @ X

    def _rmatmat(self, X):
        self.counts.append(X.shape[1])
        return self.M.T @ X


def operators(side):
    rng, size = np.random.default_rng(0), side**2
    blur = sp.diags_array([0.22, 0.56, 0.22], offsets=[-1, 0, 1], shape=(side, side))
    tall = sp.random_array((2 * size, size), density=8 / size, rng=rng, data_sampler=rng.standard_normal)
    return {
        "Weighted gradient, nullity 1": problems.weighted_gradient(side),
        "Its adjoint": problems.weighted_gradient(side).T.tocsr(),
        "Blur": sp.kron(blur, blur, format="csr"),
        "Random tall": tall.tocsr(),
    }


def product_ratio(M, inverse, D):
    """Our products per column, and their ratio to LSMR's."""
    operator, answers = Counting(M), inverse @ D
    checked(px.lstsq(operator, D, inner="cg").x, answers)
    iterations = [
        peers.lsmr_iterations(M, d, lambda x, answer=answer: error_of(x, answer) <= RTOL)
        for d, answer in zip(D.T[:_SAMPLED], answers.T, strict=False)
    ]
    ours = sum(operator.counts) / D.shape[1]
    return ours, ours / (2 * np.mean(iterations) + 1)


def run(plan):
    side, count = (12, 16) if plan.quick else (40, 256)
    rows = []
    for name, M in operators(side).items():
        rng, inverse = np.random.default_rng(1), scipy.linalg.pinv(M.toarray())
        units = np.eye(M.shape[0])[:, rng.choice(M.shape[0], count, replace=False)]
        row = [name, "×".join(map(str, M.shape))]
        for D, target in (rng.standard_normal((M.shape[0], 1)), 3), (units, 0.5):
            products, ratio = product_ratio(M, inverse, D)
            row += [f"{products:,.0f}", f"{ratio:.2f}, {verdict(ratio <= target)}"]
        rows.append(row)
    header = ["Operator", "Shape", "One load", "Over LSMR (at most 3)"]
    return table([*header, f"{count} columns, each", "Over LSMR (at most 0.5)"], rows)
