"""No block is begun after the deadline. The clock here moves only when a block is solved."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import proxinv_sparse as px
from proxinv_sparse._runtime import clock

SIZE = 1500
CHAIN = sp.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(SIZE, SIZE), format="csr")
CALLS = {
    "diagonal": lambda P, path: P.diagonal(),
    "entries": lambda P, path: P.entries(np.arange(SIZE), np.arange(SIZE)[::-1]),
    "columns": lambda P, path: P.columns(slice(None)),
    "toarray": lambda P, path: P.toarray(),
    "blocks": lambda P, path: list(P.blocks()),
    "save": lambda P, path: P.save(path),
    "save diagonal": lambda P, path: P.save(path, diagonal=True),
}


@pytest.fixture
def slow_blocks(solved_widths, monkeypatch):
    """Each block takes 100 seconds."""
    monkeypatch.setattr(clock, "now", lambda: 100.0 * len(solved_widths))
    return solved_widths


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("call", CALLS)
def test_the_blocks_that_are_left_are_not_visited(call, threads, slow_blocks, tmp_path):
    P = px.pinv(aslinearoperator(CHAIN), inner="cg", max_time=350, threads=threads)
    with pytest.raises(px.ConvergenceError, match="budget ran out") as caught:
        CALLS[call](P, tmp_path / "inverse.npy")
    assert caught.value.result.status is px.Status.BUDGET_EXHAUSTED
    assert len(slow_blocks) <= 4 + threads


@pytest.mark.parametrize("start", [None, np.arange(SIZE)])
def test_finished_columns_are_kept_and_the_others_stay_at_their_start(start, slow_blocks):
    with pytest.raises(px.ConvergenceError) as caught:
        px.pinv(CHAIN, inner="direct", max_time=250, threads=1, x0=start).toarray()
    result, reached = caught.value.result, sum(slow_blocks)
    done = result.error_estimate <= 1e-8
    assert done[:128].all() and np.isinf(result.error_estimate[reached:]).all() and reached < SIZE
    assert np.allclose(CHAIN @ result.x[:, done], np.eye(SIZE)[:, done], atol=1e-8)
    assert ((0 if start is None else start) == result.x[:, reached:].T).all()
