"""A whole direct solve against SuperLU's factorisation alone, and a dense fit against LAPACK."""

from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from . import peers
from .kinds import KINDS
from .measure import RTOL, duration, error_of, outcome, shown, table, timed, timed_attempt
from .recipes import shifted

_CAP = 30


def compare(name, M, d, answer, peer_name, peer):
    ours, result = timed_attempt(M, d, inner="direct", max_time=_CAP)
    theirs, error = timed(peer)[0], error_of(result.x, answer)
    row = [name, f"{M.shape[0]:,}×{M.shape[1]:,}", outcome(ours, result, error), f"{error:.0e}"]
    ratio = f"{ours / theirs:.2f}" if result.converged and error <= RTOL else "–"
    return shown([*row, f"{duration(theirs)} ({peer_name})", ratio])


def run(plan):
    rows = []
    for name in "Stokes", "Convection", "Magnetostatics":
        case = KINDS[name](500 if plan.quick else 20_000)
        factor = partial(peers.definite_lu, shifted(case.M).tocsc())
        rows.append(compare(name, case.M, case.d, case.answer, "`splu`", factor))
    rng = np.random.default_rng(0)
    A = rng.standard_normal((1000 if plan.quick else 32_000, 8))
    d = rng.standard_normal(len(A))
    lapack = partial(scipy.linalg.lstsq, A, d)
    rows.append(compare("Dense fit", sp.csr_array(A), d, lapack()[0], "LAPACK", lapack))
    return table(["Problem", "Shape", "Ours", "True error", "Peer", "Ours / peer"], rows)
