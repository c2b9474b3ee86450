"""Memory returns when the last reference goes, with no help from the cycle collector."""

import gc
import threading

import pytest
from solver.builders import INNERS, grid_gradient, neumann, normal

import proxinv_sparse as px


@pytest.mark.parametrize("inner", INNERS)
@pytest.mark.parametrize("M", [neumann(20, 20), grid_gradient(12, 12)], ids=["square", "tall"])
def test_a_solve_leaves_no_cycle_and_no_thread(M, inner):
    d = normal(0, M.shape[0])
    px.lstsq(M, d, inner=inner)  # loading the kernels makes cycles of its own
    threads = threading.enumerate()
    gc.collect()
    gc.disable()
    try:
        assert px.lstsq(M, d, inner=inner).converged
        assert px.pinv(M, inner=inner).solve(d).converged
        assert gc.collect() == 0
    finally:
        gc.enable()
    assert threading.enumerate() == threads
