"""A sparse array whose indices SciPy would follow out of bounds is refused, wherever it is given."""

import numpy as np
import pytest
import scipy.sparse as sp
from builders import assert_close

import proxinv_sparse as px

DENSE = 4 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)


def setting(name, place, value):
    return lambda A: getattr(A, name).__setitem__(place, value)


def replacing(name, change):
    return lambda A: setattr(A, name, change(getattr(A, name)))


COMPRESSED = {
    "last pointer unfilled": setting("indptr", -1, 0),
    "last pointer too large": setting("indptr", -1, 2**30),
    "inner pointer too large": setting("indptr", 1, 2**30),
    "negative pointer": setting("indptr", 1, -5),
    "first pointer not zero": setting("indptr", 0, 1),
    "too few pointers": replacing("indptr", lambda pointers: pointers[:-1]),
    "fractional pointers": replacing("indptr", lambda pointers: pointers / 1),
    "index too large": setting("indices", 0, 10**8),
    "negative index": setting("indices", 0, -1),
    "too few indices": replacing("indices", lambda indices: indices[:-1]),
    "too few values": replacing("data", lambda values: values[:-1]),
}
DAMAGE = {
    **{(layout, name): COMPRESSED[name] for layout in ("csr", "csc", "bsr") for name in COMPRESSED},
    ("bsr", "blocks that do not tile"): replacing("data", lambda blocks: np.ones((len(blocks), 3, 3))),
    ("coo", "index too large"): setting("row", 0, 10**8),
    ("coo", "too few values"): COMPRESSED["too few values"],
    ("dia", "too few diagonals"): COMPRESSED["too few values"],
    ("lil", "index too large"): lambda A: A.rows[0].__setitem__(0, 10**8),
    ("lil", "too many values"): lambda A: A.data[0].append(1.0),
}


@pytest.mark.parametrize(("layout", "damage"), DAMAGE)
def test_every_input_is_checked_before_it_is_converted(layout, damage):
    A = sp.bsr_array(DENSE, blocksize=(2, 2)) if layout == "bsr" else sp.coo_array(DENSE).asformat(layout)
    DAMAGE[layout, damage](A)
    for name in "M", "d", "x0", "null_space", "near_null_space", "preconditioner", "mass", "penalty":
        arguments = {"M": DENSE, "d": DENSE, name: A}
        with pytest.raises(ValueError, match=f"^{name} is not a valid sparse matrix"):
            px.lstsq(arguments.pop("M"), arguments.pop("d"), **arguments)


def test_a_malformed_vector():
    d = sp.csr_array(np.ones(4))
    d.indices[0] = 10**8
    with pytest.raises(ValueError, match=r"^d is not a valid sparse matrix"):
        px.lstsq(DENSE, d)


def test_room_left_after_the_last_entry_is_no_flaw():
    A = sp.csr_array(DENSE)
    A.indices, A.data = np.append(A.indices, np.int32(99)), np.append(A.data, np.nan)
    assert_close(px.lstsq(A, np.ones(4)).x, np.linalg.solve(DENSE, np.ones(4)))
