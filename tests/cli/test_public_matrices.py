"""The commands on public files, read in place from ../shared when that folder exists."""

from pathlib import Path

import numpy as np
import pytest

import proxinv_sparse as px

SHARED = Path(__file__).resolve().parents[3] / "shared"
ILLC, ILLC_RHS = (SHARED / "matrices" / f"{name}.mtx.gz" for name in ("illc1850", "illc1850_b"))

pytestmark = pytest.mark.skipif(not ILLC.exists(), reason="../shared/matrices is absent")


def test_solve_and_invert_match_numpy(proxinv, dense, error):
    inverse = np.linalg.pinv(dense(ILLC))
    proxinv("solve -o x.npy", ILLC, ILLC_RHS)
    assert error(np.load("x.npy"), inverse @ dense(ILLC_RHS)) <= 1e-8
    proxinv("invert -o pinv.npy", ILLC)
    assert error(np.load("pinv.npy"), inverse) <= 1e-8


def test_the_right_hand_side_of_a_harwell_boeing_file(proxinv, error):
    path = SHARED / "formats" / "harwell_boeing" / "lp_afiro.rra"
    proxinv("solve -o x.npy", path)
    assert error(np.load("x.npy"), np.linalg.pinv(px.read_matrix(path).toarray()) @ px.read_rhs(path)) <= 1e-8


@pytest.mark.parametrize("name", ["illc1033", "Maragal_2", "rel6", "lp_share1b"])
def test_info_matches_the_svd(proxinv, name):
    report = proxinv("info --json", ILLC.with_name(f"{name}.mtx.gz")).json
    with np.load(ILLC.with_name(f"{name}.npz")) as reference:
        assert report["rank"] == reference["rank"]
        assert report["condition"] == pytest.approx(float(reference["cond"]), rel=0.05)
