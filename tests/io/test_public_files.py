"""Public test files, read in place from ../shared when that folder exists."""

import gzip
import io
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from proxinv_sparse._io.errors import FileFormatError
from proxinv_sparse._io.read import read_matrix, read_rhs, read_system

SHARED = Path(__file__).resolve().parents[3] / "shared"
MARKET, BOEING = SHARED / "formats" / "fast_matrix_market", SHARED / "formats" / "harwell_boeing"

pytestmark = pytest.mark.skipif(not (SHARED / "formats").is_dir(), reason="../shared/formats is absent")

# Files that contradict their own header, or hold something other than a matrix in double precision.
REFUSED = {
    "matrix_coordinate_complex_hermitian.mtx": "diagonal must be real",
    "matrix_coordinate_real_skew-symmetric.mtx": "diagonal must be zero",
    "young3c.csa": "lists both triangles",
    "lap_25.pse": "elemental",
    "lock1074.pse": "elemental",
    "ordering.rb": "'ords' is not read",
}


def expected_refusal(path):
    by_folder = {"invalid": r"line \d+: ", "long_double": "too large for double precision"}
    return REFUSED.get(path.name) or by_folder.get(path.parent.name)


def read_with_scipy(path):
    """After tidying what SciPy does not accept: the banner, line ends and vectors."""
    if path.suffix != ".mtx":
        return scipy.io.mmread(path)
    banner, *lines = filter(None, (line.strip() for line in path.read_text().splitlines()))
    banner = "%%" + banner.lstrip("%")
    lines = [line for line in lines if not line.startswith("%")]
    if "vector" in banner:
        widened = len(lines) if "coordinate" in banner else 1
        lines[:widened] = [" ".join([words[0], "1", *words[1:]]) for words in map(str.split, lines[:widened])]
    return scipy.io.mmread(io.StringIO("\n".join([banner.replace("vector", "matrix"), *lines, ""])))


@pytest.mark.usefixtures("either_path")
def test_every_matrix_market_file():
    paths = sorted(MARKET.rglob("*.mtx*"))
    assert paths
    for path in paths:
        if cause := expected_refusal(path):
            with pytest.raises(FileFormatError, match=cause):
                read_matrix(path)
        else:
            expected = sp.coo_array(read_with_scipy(path)).toarray()
            assert_array_equal(read_matrix(path).toarray(), expected, err_msg=path.name)


@pytest.mark.parametrize("path", sorted(BOEING.glob("*")), ids=lambda path: path.name)
def test_every_harwell_boeing_file(path):
    if cause := expected_refusal(path):
        with pytest.raises(FileFormatError, match=cause):
            read_matrix(path)
        return
    matrix, rhs = read_system(path)
    assert matrix.nnz > 0
    assert rhs is None or len(rhs) == matrix.shape[0]
    twin = SHARED / "matrices" / f"{path.stem}.mtx.gz"
    if twin.exists():
        assert abs(matrix - scipy.io.mmread(twin)).max() <= 1e-12 * abs(matrix).max()
    twin = SHARED / "matrices" / f"{path.stem}_b.mtx.gz"
    if twin.exists():
        assert_allclose(rhs, sp.coo_array(scipy.io.mmread(twin)).toarray().ravel(), rtol=1e-12)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("bcsstk01.rb", "bcsstk01.rsa"),
        ("can_24.psa", "can___24.mtx"),
        ("lund_a.rsa", "lund_a.mtx"),
        ("west0479.rb", "west0479.rua"),
        ("denserhs.rb", "sparserhs.rb"),
    ],
)
def test_two_forms_of_one_matrix_agree(first, second):
    assert_array_equal(read_matrix(BOEING / first).toarray(), read_matrix(BOEING / second).toarray())


def test_values_without_a_decimal_point_are_taken_as_written_if_the_solution_says_so():
    path = BOEING / "rua_32_ax.rua"
    assert_array_equal(read_rhs(path)[:, 1], read_matrix(path) @ np.ones(32))


def test_a_mislabelled_file_is_read_once_its_type_is_corrected(saved):
    content = (BOEING / "young3c.csa").read_bytes().replace(b"\nCSA", b"\nCUA")
    assert read_matrix(saved(gzip.compress(content))).nnz == 3988
