"""Matrices and blocks for the tests of compiled kernels."""

import numpy as np
import pytest
import scipy.sparse as sp
from builders import normal

#: Types of matrix and block, and the block's width: 31 meets every vector width, and 33 repeats one.
every_block = pytest.mark.parametrize(
    ("field", "dtype", "width"),
    [(float, float, 1), (float, float, 31), (float, float, 33), (float, complex, 3), (complex, complex, 3)],
)
every_field = pytest.mark.parametrize("field", [float, complex])


def sparse(shape, dtype, seed=0):
    """With an empty row and an empty column."""
    entries = normal(seed, shape, dtype) * (np.random.default_rng(seed + 1).random(shape) < 0.3)
    entries[1], entries[:, 2] = 0, 0
    return sp.csr_array(entries)


def block(height, width, dtype, seed=5):
    return np.ascontiguousarray(normal(seed, (height, width), dtype))
