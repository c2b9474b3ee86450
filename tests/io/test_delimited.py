"""Delimited text."""

import pytest
from numpy.testing import assert_array_equal

from proxinv_sparse._io.read import read_matrix, read_rhs


@pytest.mark.parametrize(
    "text",
    [
        "1234.5,-2\n0.25,4\n",
        "1234.5, -2,\n\n,,\n+0.25, 4,",
        "1234.5,\t-2\n0.25,\t4\n",
        "  1234.5   -2\n  2.5D-01\t4\n",
        "1234.5\t-2\t\n0.25\t4\t\n",
        "1234,5\t-2\n0,25\t4\n",
        "1234,5 -2\n0,25 4\n",
        "sep=;\n1234,5;-2\n;\n0,25;4\n",
        "1.234,5;-2\n0,25;4\n",
        "1\u00a0234,5;\u22122\n0,25;4\n",
        '"1,234.5","-2"\n"0.25","4"\n',
        '"1234,5",-2\n"0,25",4\n',
        "| a | b |\n|---|---|\n| 1234.5 | -2 |\n| 0.25 | 4 |\n",
        "Stiffness, case 3\n\nforce,heat\nN,-\n1234.5,-2\n0.25,4\n",
        "2x2 stiffness matrix\n1234.5,-2\n0.25,4\n",
        "Matrix of size 2 by 2\n1234.5 -2\n0.25 4\n",
        "# 1 2\n% 3 4\n1234.5 -2\n# between\n0.25 4\n",
        ",1234.5,-2\n,0.25,4\n",
        ",0,1\n0,1234.5,-2\n1,0.25,4\n",
        '"","V1","V2"\n"first",1234.5,-2\n"second",0.25,4\n',
        '"V1" "V2"\n"1" 1234.5 -2\n"2" 0.25 4\n',
    ],
)
def test_every_dialect_gives_the_same_table(saved, text):
    expected = [[1234.5, -2], [0.25, 4]]
    assert_array_equal(read_matrix(saved(text)).toarray(), expected)
    assert_array_equal(read_rhs(saved(text)), expected)


@pytest.mark.parametrize(
    "text",
    ["1+2j,3\n-4j,5-6j\n", "(1+2j) (3+0j)\n(0-4j) (5-6j)\n", "1 + 2i, 3\n-4i, 5 - 6i\n", "1+2i 3\n-4i 5-6i"],
)
def test_complex_cells(saved, text):
    assert_array_equal(read_matrix(saved(text)).toarray(), [[1 + 2j, 3], [-4j, 5 - 6j]])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("load\n1.5\n2\n", [1.5, 2]),
        ("1.5,2,3\n", [1.5, 2, 3]),
        ("1,5\n2\n", [1.5, 2]),
        ("1,5\n2,05\n", [1.5, 2.05]),
        ("a,b\n1,5\n2,25\n", [[1, 5], [2, 25]]),
        ("a,b\n1.5,2.5\n", [[1.5, 2.5]]),
        ("0\n1.5\n", [0, 1.5]),
        (",0\n0,1.5\n1,2.5\n", [1.5, 2.5]),
    ],
)
def test_right_hand_sides(saved, text, expected):
    assert read_rhs(saved(text)).tolist() == expected


def test_a_doubtful_comma_is_settled_by_the_caller(saved, refused):
    refused("1,5\n2,25\n", "decimal comma, or two whole numbers", 1, read=read_rhs)
    assert read_rhs(saved("1,5\n2,25\n"), decimal=",").tolist() == [1.5, 2.25]
    assert read_rhs(saved("1,5\n2,25\n"), decimal=".").tolist() == [[1, 5], [2, 25]]
    assert read_matrix(saved("2,1\n1,2\n")).shape == (2, 2)

    refused("7;8\n1,234;2\n", "decimals or thousands", 2)
    assert read_matrix(saved("7;8\n1,234;2\n"), decimal=",")[1, 0] == 1.234
    assert read_matrix(saved("7;8\n1,234;2\n"), decimal=".")[1, 0] == 1234


def test_triplets_are_never_taken_for_a_dense_matrix_unasked(saved, refused):
    triplets, expected = "1 1 4.5\n2 1 -1\n1 2 -2\n2 3 5\n", [[4.5, -2, 0], [-1, 0, 5]]
    refused(triplets, "layout='triplets'", 1)
    assert read_matrix(saved(triplets), layout="dense").shape == (4, 3)
    assert_array_equal(read_matrix(saved(triplets), layout="triplets").toarray(), expected)
    assert_array_equal(
        read_matrix(saved("Row,Col,Value\n0,0,4.5\n1,0,-1\n0,1,-2\n1,2,5\n")).toarray(), expected
    )
    assert read_matrix(saved("1 1 1\n1 2 4\n1 3 9\n1 4 16\n")).shape == (4, 3)
    refused("2 3 4\n" + triplets, "looks like the sizes", 1, layout="triplets")
    refused("1 1 2\n1.5 2 3\n", "row index 1.5", 2, layout="triplets")
    refused("1 1\n2 2\n", "three columns", 1, layout="triplets")


def test_named_index_columns_are_found_in_any_order(saved, refused):
    text = "value,col,row\n1.5,2,1\n3,1,2\n"
    for layout in (None, "triplets"):
        assert_array_equal(read_matrix(saved(text), layout=layout).toarray(), [[0, 1.5], [3, 0]])
    assert read_matrix(saved(text), layout="dense").shape == (2, 3)
    refused("row,col,real,imag\n1,1,2,3\n", "three columns, not 4", 2)
    refused("row,col,value\n1,2,\n2,1,\n", "column 'value' has no values", 2)


@pytest.mark.parametrize(
    ("text", "cause", "line"),
    [
        ("1.5,2\n\n3.5\n", "has 1 values, but line 1 has 2", 3),
        ("1.5,,2\n3,4,5\n", "cell is empty", 1),
        ("oops,2,3\n4,5,6\n", "'oops' is not a number", 1),
        ("1.5abc\n2.5\n", "not a number", 1),
        ("about 1.5\n2.5\n", "has 1 values", 2),
        ("NaN\n2.5\n", "not a finite number", 1),
        ("#DIV/0!\n2.5\n", "not a number", 1),
        ("1.5\n#N/A\n", "not a number", 2),
        ("1.5\n2.5\ntotal\n", "not a number", 3),
        ("1,5;2\n2.5;3\n", "decimal mark", 2),
        ("only,names\n", "no numbers", 1),
        ("", "no numbers", 1),
    ],
)
def test_refusals(refused, text, cause, line):
    refused(text, cause, line)
