"""The release's answers, from no more than about its work."""

import json

import numpy as np
import pytest
from builders import assert_close
from compatibility.released import FIXTURES, PINNED, pinned


@pytest.mark.parametrize("name", PINNED)
def test_answers_and_iteration_counts(name):
    result, (inner, outer, iterations) = pinned(name), json.loads((FIXTURES / "work.json").read_text())[name]
    assert result.converged and result.inner == inner
    assert_close(result.x, np.load(FIXTURES / "answers.npz")[name], 2 * PINNED[name]()[1].get("rtol", 1e-8))
    assert result.outer_iterations <= outer + 1
    assert result.inner_iterations <= 1.2 * iterations + 2
