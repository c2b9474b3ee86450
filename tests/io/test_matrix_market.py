"""Matrix Market files, down both the ordinary and the fast path."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from proxinv_sparse._io import matrix_market
from proxinv_sparse._io.matrix_market_fast import read_clean_entries
from proxinv_sparse._io.read import read_matrix, read_rhs

pytestmark = pytest.mark.usefixtures("either_path")

REAL = "%%MatrixMarket matrix coordinate real general\n"
SYMMETRIC = REAL.replace("general", "symmetric")


@pytest.mark.parametrize(
    ("written", "value"),
    [
        ("1.5D+03", 1500),
        ("1.5d3", 1500),
        ("1.5Q0", 1.5),
        ("0.15-101", 1.5e-102),
        ("1,5", 1.5),
        ("-1,5E-2", -0.015),
        ("+1.5", 1.5),
        ("-.5", -0.5),
        ("12.", 12),
        ("\u22122", -2),
        ("5e-324", 5e-324),
        ("1e-999", 0),
    ],
)
@pytest.mark.parametrize("ending", ["\n", "", " ", "\r", "\n\n \n", " % remark\n% end"])
def test_spellings_of_the_last_value(saved, written, value, ending):
    matrix = read_matrix(saved(f"{REAL}1 2 2\n1 1 7\n1 2 {written}{ending}"))
    assert_array_equal(matrix.toarray(), [[7, value]])


@pytest.mark.parametrize(
    "body",
    [
        "2,2,2\n1,1,1.5\n,,\n2,2,-2\n",
        "2;2;2\n1;1;1,5\n;;\n2;2;-2\n",
        '"2","2","2"\n"1","1","1.5"\n"2","2","-2"\n',
        "2 2 2\n1.0e+00 1.0e+00 1.5\n2.0e+00 2.0e+00 -2\n",
        "2 2 3\n1 1 1\n2 2 -2\n1 1 0.5\n",
    ],
    ids=["commas", "semicolons", "quotes", "indices as floats", "duplicates"],
)
def test_other_ways_to_list_entries(saved, body):
    assert_array_equal(read_matrix(saved(REAL + body)).toarray(), [[1.5, 0], [0, -2]])


@pytest.mark.parametrize(
    "entries", ["2 1 5\n3 1 6\n", "1 2 5\n1 3 6\n", "1 2 5\n3 1 6\n", "2 1 5\n1 2 5\n3 1 6\n1 3 6\n"]
)
def test_symmetric_entries_may_lie_in_either_triangle_or_both(saved, entries):
    text = f"{SYMMETRIC}3 3 {len(entries.splitlines()) + 1}\n2 2 1\n{entries}"
    assert_array_equal(read_matrix(saved(text)).toarray(), [[0, 5, 6], [5, 1, 0], [6, 0, 0]])


def test_vectors_and_empty_matrices(saved):
    assert_array_equal(read_rhs(saved("%%MatrixMarket vector array real general\n2\n4\n5\n")), [4, 5])
    sparse = "%%MatrixMarket vector coordinate complex general\n3 1\n2 4 1\n"
    assert_array_equal(read_rhs(saved(sparse)), [0, 4 + 1j, 0])
    assert_array_equal(read_matrix(saved(REAL + "2 3 0\n")).toarray(), np.zeros((2, 3)))


@pytest.mark.parametrize(
    ("text", "cause", "line"),
    [
        (REAL + "2 2 1\n\n% remark\n1 1 1.5abc\n", "'1.5abc' is not a number", 5),
        (REAL + "2 2 1\n1 1 1_0\n", "not a number", 3),
        (REAL + "2 2 1\n1 1 1e\n", "not a number", 3),
        (REAL + "2 2 1\n1 1 nan\n", "not a finite number", 3),
        (REAL + "2 2 1\n1 1 1e999\n", "too large", 3),
        (REAL + "2 2 1\n1 1 1.5 2.5\n", "expected row, column, value", 3),
        (REAL + "2 2 2\n1 1 1.5\n\n3 1 1\n", "row index 3", 5),
        (REAL + "2 2 1\n1 0 1.5\n", "count from 1", 3),
        (REAL + "2 2 1\n1 1.5 1\n", "column index 1.5", 3),
        (REAL + "2 2 1\n1 99999999999999999999 1\n", "column index", 3),
        (REAL + "2 2 1\n1 1 1\n2 2 1\n", "more entries", 4),
        (REAL + "2 2 2\n1 1 1.23456789\n", "ends after 1 of the 2", 3),
        (REAL + "2 2 2\n1 1 2.5\n2 2 1,234\n", "decimals or thousands", 4),
        (REAL + "9 9 1000000000000\n1 1 1\n", "too short", 2),
        (REAL + "1000000000000000 2 1\n1 1 1\n", "memory", 2),
        (REAL + "2 2\n1 1 1\n", "rows, columns, entries", 2),
        (REAL[2:] + "2 2 1\n1 1 1\n", "must begin with", 1),
        (REAL.replace("real", "integer") + "2 2 1\n1 1 1.5\n", "says integer", 3),
        (REAL.replace("real", "integer") + "2 2 1\n1 1 1,000\n", "decimals or thousands", 3),
        (SYMMETRIC + "2 3 1\n1 1 1\n", "must be square", 2),
        (SYMMETRIC + "2 2 3\n1 1 1\n2 1 1\n1 2 3\n", "disagree", 4),
        (REAL.replace("general", "skew-symmetric") + "2 2 1\n1 1 1\n", "must be zero", 3),
        ("%%MatrixMarket matrix coordinate complex hermitian\n2 2 1\n1 1 1 1\n", "must be real", 3),
        ("%%MatrixMarket matrix array pattern general\n1 1\n", "cannot have", 1),
    ],
)
def test_refusals(refused, text, cause, line):
    refused(text, cause, line)


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_clean_entries_never_reach_the_ordinary_parser(saved, monkeypatch, newline):
    monkeypatch.setattr(matrix_market, "FAST_PATH_BYTES", 0)
    monkeypatch.delattr(matrix_market, "_read_entries")
    text = f"{REAL}% remark\n2 2 2\n 1 1  1.5e+00 \n2\t2\t-.25\n\n".replace("\n", newline)
    assert_array_equal(read_matrix(saved(text)).toarray(), [[1.5, 0], [0, -0.25]])


def test_the_fast_path_accepts_only_what_python_reads_the_same():
    rng = np.random.default_rng(0)
    accepted = 0
    for _ in range(1500):
        word = "".join(rng.choice(list("0112359..--+eED, "), rng.integers(1, 7)))
        if entries := read_clean_entries(f"1 1 2\n1 1 2\n1 1 {word}\n".encode(), 6, (1, 1), 2, 2, 1):
            assert entries[1][1] == float(word)
            accepted += 1
    assert accepted > 100


BODIES = {
    "3 3 3\n1 1 2.5\n3 2 4\n2 3 1\n": [[2.5, 0, 0], [0, 0, 1], [0, 4, 0]],
    "2 2 2\n1 2\n2 1\n": [[0, 1], [1, 0]],
    "2 2 1\n1 1 2 3\n": [[2 + 3j, 0], [0, 0]],
    "2 2\n1.5\n2\n3\n4\n": [[1.5, 3], [2, 4]],
}


@pytest.mark.parametrize("body", BODIES)
def test_a_missing_field_or_banner_shows_in_the_entries(saved, body):
    layout = "coordinate" if len(body.splitlines()[0].split()) == 3 else "array"
    for head in f"%%MatrixMarket matrix {layout} general\n", "% Matrix Market, by hand\n%\n":
        assert read_matrix(saved(head + body)).toarray().tolist() == BODIES[body]
    with pytest.warns(UserWarning, match="line 2 was taken as the sizes"):
        assert read_matrix(saved("% remark\n" + body)).toarray().tolist() == BODIES[body]


def test_a_table_is_not_taken_for_a_file_without_a_banner(saved, refused):
    assert read_matrix(saved("3 3 2\n1 1 5\n2 2 6\n")).toarray()[0].tolist() == [3, 3, 2]
    assert read_matrix(saved("3 3 3\n1 1 2\n3 2 4\n2 3 1\n"), layout="dense").shape == (4, 3)
    with pytest.warns(UserWarning, match="taken as a dense"):
        assert read_rhs(saved("3 3 3\n1 1 2\n3 2 4\n2 3 1\n")).shape == (4, 3)
    refused("3 3 4\n1 1 2\n3 2 4\n2 3 1\n", "layout='triplets'", 1)
    refused("% Matrix Market\n3 3 2\n1 1 2.0\n4 1 1.0\n", "row index 4", 4)
    refused(REAL + "2 2 1\n1 1 1+2j\n", "two real ones", 3)
