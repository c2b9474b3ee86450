"""A change of units changes neither the rank nor the truth of a result."""

import numpy as np
import pytest
import scipy.sparse as sp
from solver.builders import assert_honest, attempt, dense_pinv, grid_gradient, neumann, normal


@pytest.mark.parametrize("exponent", [13, 15, 19])
def test_a_stiff_saddle_point_is_never_a_false_success(exponent):
    K, B = neumann(6, 6, seed=0), grid_gradient(6, 6)[:5]
    M, d = sp.block_array([[K, B.T], [B, None]]), normal(0, 41)
    s = 2.0 ** np.repeat([exponent, -exponent], [36, 5])
    result = attempt(sp.diags_array(s) @ M @ sp.diags_array(s), s * d)
    assert_honest(result, dense_pinv(M) @ d / s, uncertainty=1e-12)
