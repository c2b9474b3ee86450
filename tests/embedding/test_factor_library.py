"""The library behind our factors must neither crash its host nor write to the terminal."""

import subprocess
import sys

import numpy as np
import rslab
import scipy.sparse as sp

import proxinv_sparse as px

ON_SHORT_LIVED_THREADS = """
import threading

def solve():
    from proxinv_sparse import lstsq
    import numpy as np, scipy.sparse as sp, rslab
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(60, 60))
    M = sp.csc_array(sp.kronsum(line, line))
    print(np.allclose(M @ rslab.analyze(M, "ldlt").factor(M).solve(np.ones(3600)), 1))

for _ in range(8):
    thread = threading.Thread(target=solve)
    thread.start()
    thread.join()
"""


def test_it_outlives_the_thread_that_first_imported_the_package():
    done = subprocess.run(
        [sys.executable, "-c", ON_SHORT_LIVED_THREADS], capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == ["True"] * 8


def test_it_is_silent_on_a_structurally_singular_matrix_and_keeps_the_hosts_log_level(capfd):
    rng, size, level = np.random.default_rng(1), 200, rslab.log_level()
    for blocks in range(1, 7):
        mixing = 2 * np.eye(size) + rng.random((size, size)) * (rng.random((size, size)) < 0.008)
        diagonal, above = np.ones(size), np.zeros(size - 1)
        diagonal[: 2 * blocks], above[: 2 * blocks : 2] = 0, 1
        M = sp.csr_array(mixing) @ sp.diags_array([diagonal, above], offsets=[0, 1])
        assert px.lstsq(M, np.ones(size), inner="direct").converged
    assert capfd.readouterr() == ("", "")
    assert rslab.log_level() == level
