"""A least-squares problem whose data is made from its answer."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from ..problems import canonical

# The part of d that no x fits, over the part that the answer fits in the same rows. Rows differ in units.
_MISFIT_SHARE = 0.01


class Span:
    """Of real, independent columns."""

    def __init__(self, columns):
        self.columns = canonical(columns)

    @cached_property
    def _gram(self):
        return canonical(self.columns.T @ self.columns)

    def removed_from(self, x):
        jacobi = sp.diags_array(1 / self._gram.diagonal())
        return x - self.columns @ cg(self._gram, self.columns.T @ x, rtol=1e-12, M=jacobi)[0]


@dataclass(frozen=True)
class Case:
    M: sp.csr_array
    d: np.ndarray
    answer: np.ndarray  #: the least-squares solution of least norm, but for the rounding of M and d
    consistent: np.ndarray  #: the part of d in the range of M
    null: Span | None
    left_null: Span | None  #: given only if M is square

    def error(self, x):
        return float(np.linalg.norm(x - self.answer) / np.linalg.norm(self.answer))

    def least_norm(self, x):
        return self.null.removed_from(x) if self.null else x

    def balanced(self, d):
        return self.left_null.removed_from(d) if self.left_null else d


def extended(M):
    """For products that cancel. Where long doubles are no longer than doubles, this gains nothing."""
    return M.astype(np.promote_types(M.dtype, np.longdouble))


def manufactured(M, field, null=None, left_null=None, misfit=None):
    """The answer is `field` less its part in the span of `null`.

    A square M has `left_null`, which is `null` if left out. A tall one has a vector `misfit` that Mᴴ annuls.
    """
    M, null = canonical(M), None if null is None else Span(null)
    answer = null.removed_from(null.removed_from(field)) if null else field
    if null and misfit is None:
        left_null = null if left_null is None else Span(left_null)
        misfit = left_null.columns @ np.random.default_rng(7).normal(size=left_null.columns.shape[1])
    d = fitted = extended(M) @ answer
    if misfit is not None:
        d = fitted + misfit * (_MISFIT_SHARE * np.linalg.norm(fitted[misfit != 0]) / np.linalg.norm(misfit))
    return Case(M, d.astype(M.dtype), answer, fitted.astype(M.dtype), null, left_null)


def saddle_point(A, B, primal, dual, redundancies):
    """The columns of `redundancies` span the null space of Bᵀ."""
    null = sp.vstack([sp.csr_array((primal.size, redundancies.shape[1])), sp.csr_array(redundancies)])
    return manufactured(sp.block_array([[A, B.T], [B, None]]), np.concatenate([primal, dual]), null)


def membership(groups, count=None):
    """Entry (i, g) is 1 if item i is in group g."""
    return sp.eye_array(count or groups.max() + 1, format="csr")[groups]
