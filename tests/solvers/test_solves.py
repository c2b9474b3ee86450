"""`solves`: loads that come one at a time."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from builders import assert_solved, neumann, normal

import proxinv_sparse as px

#: One load is far too little to repay its factor.
M = sp.csr_array(neumann(20, 20, 20, seed=0) + 2 * sp.eye_array(8000))
ANSWER = normal(0, 8000)
D = M @ ANSWER


def route_of(P, answer=ANSWER):
    result = P.solve(D)
    assert_solved(result, answer)
    return result.inner


@pytest.mark.parametrize("solves", [1000, 1e4, np.int64(500), 10**400], ids=lambda n: type(n).__name__)
def test_many_loads_repay_a_factor(solves):
    assert route_of(px.pinv(M)) == route_of(px.pinv(M, solves=1)) == "cg"
    assert route_of(px.pinv(M, solves=solves)) == "direct"


def test_it_is_kept_by_the_adjoint_a_pickle_and_an_update():
    P = px.pinv(M, solves=1000)
    assert route_of(P.H) == route_of(pickle.loads(pickle.dumps(P))) == "direct"
    assert route_of(P.update(2 * M), ANSWER / 2) == "direct"


def test_one_factor_serves_calls_of_any_width(factors_made):
    P = px.pinv(M, solves=1000)
    for width in 1, 0, 3, 40, 1:
        assert np.allclose(P @ np.tile(D[:, None], width), ANSWER[:, None])
    assert len(factors_made) == 1


@pytest.mark.parametrize(
    ("solves", "error"),
    [(0, ValueError), (-3, ValueError), (2.5, TypeError), (True, TypeError), (None, TypeError)],
)
def test_bad_counts_are_refused(solves, error):
    with pytest.raises(error, match="solves must be"):
        px.pinv(M, solves=solves)


def test_it_belongs_to_the_set_up():
    with pytest.raises(TypeError, match="give it to pinv"):
        px.pinv(M).solve(D, solves=10)
