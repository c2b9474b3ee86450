"""P means by each product what the installed SciPy means."""

import numpy as np
import pytest
import scipy.sparse as sp
from builders import assert_close, normal
from scipy.sparse.linalg import aslinearoperator

import proxinv_sparse as px

M = normal(0, (4, 3), complex)
FORMS = {
    "plain": lambda A: A,
    "scaled": lambda A: 2 * A,
    "sum": lambda A: A + A,
    "adjoint": lambda A: A.H,
    "transpose": lambda A: A.T,
    "product": lambda A: A.H @ A,
}


@pytest.mark.filterwarnings("ignore:Calling `r?matvec` on 'column vectors'")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", ["matvec", "rmatvec", "matmat", "rmatmat", "dot"])
def test_products_agree_with_those_of_the_dense_inverse(form, method):
    ours, theirs = (FORMS[form](A) for A in (px.pinv(M), aslinearoperator(np.linalg.pinv(M))))
    size = ours.shape[not method.startswith("r")]
    stacks = [(2, 5, size)] if method.endswith("vec") else []
    for shape in (size,), (size, 1), (size, size), (size, 2), (1, size), (2, size), *stacks:
        x = normal(1, shape)
        try:
            expected = getattr(theirs, method)(x)
        except ValueError:
            continue
        found = getattr(ours, method)(x)
        assert found.shape == expected.shape
        assert_close(found.ravel(), expected.ravel())


def test_a_block_that_can_only_be_columns_is_solved_by_columns():
    D = normal(1, (4, 2))
    for block in D, sp.csc_array(D):
        assert_close(px.pinv(M).matvec(block), np.linalg.pinv(M) @ D)
