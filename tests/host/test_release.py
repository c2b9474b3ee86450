"""Memory returns when the last reference goes, with no help from the cycle collector."""

import gc
import threading

import pytest
from builders import INNERS, grid_gradient, neumann, normal

import proxinv_sparse as px


@pytest.mark.parametrize("inner", INNERS)
@pytest.mark.parametrize("M", [neumann(20, 20), grid_gradient(12, 12)], ids=["square", "tall"])
def test_a_solve_leaves_no_cycle_and_no_thread(M, inner):
    d = normal(0, M.shape[0])
    px.pinv(M, inner=inner).solve(d)  # loading the kernels makes cycles of its own
    threads = set(threading.enumerate())
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        assert px.lstsq(M, d, inner=inner).converged
        assert px.pinv(M, inner=inner).solve(d).converged
        gc.collect()
        homes = {type(one).__module__ for one in gc.garbage if "._kernels" not in type(one).__module__}
        assert not {home for home in homes if home.startswith(("proxinv_sparse", "scipy.sparse"))}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert set(threading.enumerate()) <= threads
