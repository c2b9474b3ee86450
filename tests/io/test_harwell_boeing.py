"""Harwell-Boeing and Rutherford-Boeing files."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from proxinv_sparse import FileFormatWarning
from proxinv_sparse._io.read import read_matrix, read_rhs, read_system

pytestmark = pytest.mark.filterwarnings("error")


def cards(kind="RUA", value_format="(3E9.2)", values=" 1.00E+00-2.00E+00 3.00E+00\n", rhs_header="", rhs=""):
    """The lower triangle of a 2 x 2 matrix, with integers that touch."""
    return (
        f"Title\n 3 1 1 1 0\n{kind}   2 2 3 0\n(8I1) (8I1) {value_format} (4F5.1)\n{rhs_header}"
        f"134\n122\n{values}{rhs}"
    )


@pytest.mark.parametrize(
    ("value_format", "values"),
    [
        ("(3E9.2)", " 1.00E+00-2.00E+00 3.00E+00\n"),
        ("(1P,2D9.2)", " 1.00D 00-2.00D 00\n 3.00D 00      77D+00\n"),
        ("(1p3d9.2)", " 1.00d+00-2.00d+00 3.00d+00"),
        ("(3(ES10.2E3))", " 1.00E+000-2.00E+000 3.00E+000\n"),
        ("(3E9.2)", " 1.00+000-2.00+000 3.00+000\n"),
        ("(3E9.2)", " 1,00E+00-2,00E+00 3,00E+00\n"),
        ("(1P,3F6.1)", "  10.0 -20.0  30.0\n"),
        ("(1P,3F9.2)", " 1.00E+00     -20. 3.00E+00\n"),
        ("(3F6.0)", "     1    -2     3\n"),
        ("(3E7.2)", " 1.0+00-0.2+01 30.0-1\n"),
        ("(3(1X,E8.2))", "x0.10E+01x-.20E+01x0.30E+01\n"),
        ("(2X,1P,2E8.1)", "xx 1.0E+00-2.0E+00\nxx 3.0E+00\n"),
        ("(2X,2(F4.1,1X))", "xx 1.0x-2.0\n 3.0\n"),
        ("(3E25.16)", "1 -2.0 3e0\n"),
        ("(I3)", "  1\n\n -2\n  3\n"),
    ],
)
def test_fortran_formats(saved, value_format, values):
    matrix = read_matrix(saved(cards("RUA", value_format, values)))
    assert_array_equal(matrix.toarray(), [[1, 0], [-2, 3]])


@pytest.mark.parametrize(
    ("value_format", "values"),
    [
        ("(3F6.1)", "    10   -20    30\n"),
        ("(3F6.2)", "100   -200  3.0\n"),
        ("(1P,3E6.1)", "  10.0 -20.0 3.0E0\n"),
        ("(-1P,3F6.2)", "    10   -20    30\n"),
        ("(3E6.2)", "  10E1  -2E2   300\n"),
    ],
)
def test_implied_decimals_and_scale_factors(saved, value_format, values):
    with pytest.warns(FileFormatWarning, match="line 7 was read as 1, by Fortran's rules"):
        matrix = read_matrix(saved(cards("RUA", value_format, values)))
    assert_array_equal(matrix.toarray(), [[1, 0], [-2, 3]])


def test_a_solution_in_the_file_shows_whether_decimals_are_implied(saved):
    def system(values, rhs, solution):
        return saved(cards("RUA", "(3F5.1)", values, "FGX 1\n", f"{rhs}\n    0    0\n{solution}\n"))

    matrix, rhs = read_system(system("    1   -2    3\n", "    1    4", "    1    2"))
    assert matrix.data.tolist() == [1, -2, 3] and rhs.tolist() == [1, 4]
    with pytest.warns(FileFormatWarning):
        matrix, rhs = read_system(system("   10  -20   30\n", "   10   40", "   10   20"))
    assert matrix.data.tolist() == [1, -2, 3] and rhs.tolist() == [1, 4]


def test_types(saved):
    assert_array_equal(read_matrix(saved(cards("rsa"))).toarray(), [[1, -2], [-2, 3]])
    assert_array_equal(read_matrix(saved(cards("PSA", "", ""))).toarray(), np.ones((2, 2)))
    assert_array_equal(read_matrix(saved(cards("IZA", "(3I2)", " 0 5 0\n"))).toarray(), [[0, -5], [5, 0]])
    hermitian = read_matrix(saved(cards("CHA", "(6I2)", " 1 0 2 3 4 0\n")))
    assert_array_equal(hermitian.toarray(), [[1, 2 - 3j], [2 + 3j, 4]])


@pytest.mark.parametrize(
    ("header", "body", "expected"),
    [
        ("F   1 0\n", "  4.0  5.0\n", [4, 5]),
        ("FGX 2\n", "  4.0  5.0  6.0  7.0\n  0.0  0.0  0.0  0.0\n  1.0  1.0  1.0  1.0\n", [[4, 6], [5, 7]]),
        ("M   2 2\n", "123\n21\n  4.0  5.0\n", [[0, 5], [4, 0]]),
    ],
)
def test_embedded_right_hand_sides(saved, header, body, expected):
    path = saved(cards(rhs_header=header, rhs=body))
    assert_array_equal(read_rhs(path), expected)
    assert_array_equal(read_system(path)[1], expected)
    assert_array_equal(read_matrix(path).toarray(), [[1, 0], [-2, 3]])


def test_a_matrix_is_not_taken_for_its_missing_right_hand_side(saved, refused):
    assert read_system(saved(cards()))[1] is None
    refused(cards(), "no right-hand side", read=read_rhs)


def test_supplementary_files(saved, refused):
    dense = "Title\nrhsrd CASE     r   2 1 2\n(4F5.1)\n  4.0  5.0\n"
    assert_array_equal(read_rhs(saved(dense)), [4, 5])
    sparse = "Title\nrhsrs CASE     r   3 1 1\n(4I2) (4I2) (4F5.1)\n 1 2\n 3\n  4.0\n"
    assert_array_equal(read_rhs(saved(sparse)), [0, 0, 4])
    refused(dense.replace("rhsrd", "ords "), "'ords' is not read", 2)


def test_what_scipy_writes(tmp_path):
    matrix = sp.random_array((9, 7), density=0.4, rng=0, format="csc") * -1e-3
    scipy.io.hb_write(tmp_path / "matrix.rua", matrix)
    assert_array_equal(read_matrix(tmp_path / "matrix.rua").toarray(), matrix.toarray())


@pytest.mark.parametrize(
    ("text", "cause", "line"),
    [
        (cards("RSE"), "elemental", 3),
        (cards("QUA"), "auxiliary file", 3),
        (cards("XUA"), "must be one of", 3),
        (cards(value_format="(3A9)"), "Fortran format", 4),
        (cards().replace("134", "143"), "pointer 3 is 3", 5),
        (cards().replace("122", "132"), "row index 3", 6),
        (cards().replace("-2.00E", "-2.x0E"), "not a number", 7),
        (cards().replace("-2.00E+00", "*********"), "not a number", 7),
        (cards()[:-3], "9 characters wide", 7),
        (cards(values=""), "ends early", 6),
        (cards().replace("2 2 3 0", "2 99999 3 0"), "ends early", 7),
        (cards().replace("2 2 3 0", "2 2 300000000000000 0"), "memory", 3),
    ],
)
def test_refusals(refused, text, cause, line):
    refused(text, cause, line)


@pytest.mark.parametrize("value_format", ["(3E9.2)", "3E9.2", "1P,3D9.2", "1p3e9.2", "3(1E9.2)"])
def test_formats_without_brackets(saved, value_format):
    text = cards(value_format=value_format, rhs_header="F 1\n", rhs="  4.0  5.0\n")
    matrix, rhs = read_system(saved(text.replace("(8I1)", "8I1").replace("(4F5.1)", "4F5.1")))
    assert matrix.toarray().tolist() == [[1, 0], [-2, 3]] and rhs.tolist() == [4, 5]
    assert read_rhs(saved("Title\nrhsrd CASE     r   2 1 2\n4F5.1\n  4.0  5.0\n")).tolist() == [4, 5]
