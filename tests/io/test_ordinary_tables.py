"""Headers, labels and first rows: what is data stays, and what is not goes."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from proxinv_sparse import FileFormatWarning, read_matrix, read_rhs
from proxinv_sparse._io import rows

pytestmark = pytest.mark.filterwarnings("error")

FLOWS = [[0.5, 1], [2, -3.25], [4, 5.5]]
BODY = "north,farms,0.5,1.0\nnorth,steel mills,2.0,-3.25\nsouth,farms,4.0,5.5\n"
NUMBERED_BODY = "1,10,0.5,1.0\n1,20,2.0,-3.25\n2,10,4.0,5.5\n"


def written(table, gap=" "):
    return "".join(gap.join(map(str, row)) + "\n" for row in table)


@pytest.mark.parametrize("gap", [" ", ",", ";", "\t"])
@pytest.mark.parametrize("table", [np.add.outer(range(5), range(4)), np.add.outer(range(5), range(4)) % 4])
def test_a_table_of_whole_numbers_keeps_its_first_row(saved, table, gap):
    for read in read_matrix, read_rhs:
        with pytest.warns(FileFormatWarning) as caught:
            assert_array_equal(sp.coo_array(read(saved(written(table, gap)))).toarray(), table)
        assert "kept as data" in str(caught[0].message)


@pytest.mark.parametrize("table", [[[2, -1, 0], [-1, 2, -1], [0, -1, 2]], [[0, 1, 5], [1, 0, 1], [5, 1, 0]]])
def test_the_header_of_a_stiffness_or_a_graph_is_dropped(saved, table):
    with pytest.warns(FileFormatWarning, match="dropped"):
        assert read_matrix(saved("0,1,2\n" + written(table, ","))).toarray().tolist() == table


def test_a_layout_wins_over_the_guess_of_a_header(saved):
    path = saved("0 1 2\n1 2 3\n2 3 4\n3 4 5\n")
    shifted = np.eye(4, 5, k=1) * np.arange(1, 6)
    assert_array_equal(read_matrix(path, layout="triplets", symmetry="general").toarray(), shifted)
    assert_array_equal(read_rhs(path, layout="triplets"), shifted)
    assert read_rhs(path, layout="indexed").tolist() == [[1, 2], [2, 3], [3, 4], [4, 5]]
    assert read_rhs(path, layout="dense").shape == (4, 3)


@pytest.mark.parametrize("name", ["index", "id", "Row", "node", "dof", "# index", "index level"])
def test_the_only_column_is_data_whatever_its_name(saved, name):
    assert read_rhs(saved(f"{name}\n101\n99\n103\n")).tolist() == [101, 99, 103]


def test_named_columns_that_cannot_be_indices_are_data(saved):
    with pytest.warns(FileFormatWarning, match="'index' was kept as data"):
        assert read_rhs(saved("index,f\n9,1.5\n7,2\n9,3\n")).tolist() == [[9, 1.5], [7, 2], [9, 3]]
    assert read_rhs(saved("i,j,k\n0.5,1,2\n3,4,5\n")).tolist() == [[0.5, 1, 2], [3, 4, 5]]


def test_the_count_above_a_hypre_vector(saved):
    with pytest.warns(FileFormatWarning, match="hypre vector, and was dropped"):
        assert read_rhs(saved("3\n1.50e+00\n-2.50e-01\n0.00e+00\n")).tolist() == [1.5, -0.25, 0]
    with pytest.warns(FileFormatWarning, match="hypre vector, and was kept"):
        assert read_rhs(saved("2\n1.5\n2.5\n")).tolist() == [2, 1.5, 2.5]
    assert read_rhs(saved("2\n1.5\n2.5\n"), header=True).tolist() == [1.5, 2.5]
    assert read_rhs(saved("2\n1.5e+00\n2.5e+00\n"), layout="dense").tolist() == [2, 1.5, 2.5]
    assert read_rhs(saved("2\n7\n5\n")).tolist() == [2, 7, 5]


def test_asterisks_are_overflow_unless_they_rule_off_a_title(saved, refused):
    body = "  1.25   2.25\n  3.25   4.25\n"
    refused("****** ******\n" + body, "Fortran writes asterisks", 1)
    refused("a b\n****** ******\n" + body, "Fortran writes asterisks", 2)
    refused("******   2.25\n" + body, "not a number", 1)
    refused(body + "****** ******\n", "not a number", 3)
    with pytest.warns(FileFormatWarning, match="Fortran writes asterisks"):
        read_rhs(saved("******\n  1.25\n"))
    assert read_matrix(saved("Results\n*******\n" + body)).shape == (2, 2)


@pytest.mark.parametrize(
    "text",
    [
        "region,,north,south\nsector,,farms,mills\nregion,sector,,\n" + BODY,
        "year,,2020,2020\nquarter,,1,2\nregion,sector,,\n" + BODY,
        "region,,north,south\nsector,,farms,mills\ncountry,code,,\n" + NUMBERED_BODY,
        ",,north,south\n,,farms,mills\n" + BODY,
        ",,2020,2021\n" + BODY,
        ",,a,b\n" + NUMBERED_BODY,
        "region,,north,south\nsector,,farms,mills\n" + NUMBERED_BODY,
        ",,0,1\n" + NUMBERED_BODY,
        "region,sector,a,b\n" + BODY,
        "Flows,2020\n\nregion,sector,a,b\n,,t,t\n" + BODY,
        "region,sector,a,b\n" + BODY.replace("north,steel", ",steel"),
        BODY,
        "region,north,south\nsector,farms,mills\nproduct,,\nwheat,0.5,1\niron,2,-3.25\nrye,4,5.5\n",
        "sector,a,b\nfarms,0.5,1\n10,2,-3.25\nmills,4,5.5\n",
        "time,a,b\n2020-01-01 00:00,0.5,1\n2020-01-01 01:00,2,-3.25\n2020-01-01 02:00,4,5.5\n",
        '"a","b"\n"farms",0.5,1\n"mills",2,-3.25\n"mines",4,5.5\n',
    ],
)
@pytest.mark.parametrize("marks", [",.", "\t.", ";,"])
def test_labels_are_dropped(saved, text, marks):
    path = saved(text.translate(str.maketrans(",.", marks)))
    assert read_matrix(path).toarray().tolist() == read_rhs(path).tolist() == FLOWS


def test_a_vector_with_several_labels(saved, refused):
    body = "north,farms,1.5\nnorth,mills,2.0\nsouth,farms,3.0\n"
    for head in "region,sector,demand\n", ",,0\n", "":
        assert read_rhs(saved(head + body)).tolist() == [1.5, 2, 3]
    with pytest.warns(FileFormatWarning, match="line 1 could be a header, and was dropped"):
        assert read_rhs(saved("region,sector,0\n" + body)).tolist() == [1.5, 2, 3]
    refused("from,to,flow\n" + body, "as if words named its row and column", 2)


def test_a_level_of_numbers_is_settled_by_the_caller(saved, refused):
    text = "region,N,N,S,S\nyear,2020,2021,2020,2021\nfarms,1.5,2,3,4\nmills,5,6,7,8\n"
    refused(text, "second level of column labels", 2)
    assert [read_matrix(saved(text), header=header)[0, 0] for header in (True, False)] == [1.5, 2020]


def test_numbers_beside_labels_are_doubted(saved):
    with pytest.warns(FileFormatWarning, match="first 2 columns were taken as labels"):
        assert read_rhs(saved("year,region,f\n2020,north,1.5\n2020,south,2\n")).tolist() == [1.5, 2]
    with pytest.warns(FileFormatWarning, match="holds labels too"):
        assert read_rhs(saved("region,year,f\nnorth,2020,1.5\nsouth,2020,2\n")).shape == (2, 2)
    with pytest.warns(FileFormatWarning, match="could be a header, and was dropped"):
        assert read_rhs(saved("sector,2020,2021\nfarms,1.5,2.0\nmills,3.0,4.0\n")).shape == (2, 2)


@pytest.mark.parametrize(
    ("text", "cause", "line"),
    [
        ("a,b,c\n1,2,3\noops,5,6\n7,8,9\n", "'oops' is not a number", 3),
        ("a,b,c\n1,2,3\n4,5,6\ntotal,5,7\n", "'total' is not a number", 4),
        ("x,kind,y\n1.5,big,2\n2.5,small,3\n", "'big' is not a number", 2),
        ("sector,a,b\nfarms,1.5,\nmills,1,2\nmines,3,4\n", "has 2 values, but line 2 has 1", 3),
        ("sector,a,b\nfarms,,\nmills,1,2\nmines,3,4\n", "labels but no values", 2),
        ("farms,1.5,\nmills,1,2\nmines,3,4\n", "has 2 values, but line 1 has 1", 2),
        ("sector,a,b\nfarms,1,2\nmills,3,4\nmines,,\nports,5,6\n", "has 0 values", 4),
    ],
)
def test_damage_is_not_taken_for_labels_or_titles(refused, text, cause, line):
    refused(text, cause, line, read=read_rhs)


@pytest.mark.parametrize("head", ["", "a,b\n", "Title\n# remark\na,b\n"])
@pytest.mark.parametrize("marks", [",.", "\t.", " .", ";,"])
def test_plain_rows_are_parsed_in_bulk_below_any_heading(saved, monkeypatch, head, marks):
    monkeypatch.delattr(rows.Rows, "_values_of_cells")
    text = (head + written(FLOWS, ",")).translate(str.maketrans(",.", marks))
    assert read_rhs(saved(text)).tolist() == FLOWS


def test_what_lies_far_below_the_top_still_counts(saved, refused, monkeypatch):
    monkeypatch.setattr(rows, "_CHUNK_BYTES", 100)
    assert read_rhs(saved("0\n" * 3000 + "1,5\n"))[-1] == 1.5
    assert read_rhs(saved("1,5\n" * 3000 + "2\n"))[0] == 1.5
    assert read_rhs(saved("0;0\n" * 3000 + "# remark\n\n1,5;2+1j\n"))[-1].tolist() == [1.5, 2 + 1j]
    refused("a,b\n" + "0.5,1\n" * 3000 + "\n1,2,3\n", "has 3 values, but line 2 has 2", 3003)
    refused("row,col,value\n\n" + "1,1,0.5\n" * 3000 + "1.5,1,1\n", "row index 1.5", 3003)


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        ("Сила;Узел", "utf-8"),
        ("Сила;Узел", "cp1251"),
        ("Сила;Узел", "utf-16"),
        ("刚度;力", "gbk"),
        ("剛性;力", "shift_jis"),
        ("µ;°C", "cp1252"),
        ("T °C;é", "utf-16-le"),
    ],
)
def test_names_in_any_encoding(saved, names, encoding):
    assert read_rhs(saved(f"{names}\n1,5;2\n3;4\n".encode(encoding))).tolist() == [[1.5, 2], [3, 4]]


def test_the_signs_of_windows_inside_numbers(saved, refused):
    assert read_rhs(saved("1\xa0234,5\n2\xa0\n".encode("cp1252"))).tolist() == [1234.5, 2]
    refused("£5\n6\n".encode("cp1252"), "'£5' is not a number", 1)
