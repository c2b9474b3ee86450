"""What other programs export is read right, or refused or warned of by name."""

import gzip

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from proxinv_sparse import FileFormatWarning, read_matrix, read_rhs

pytestmark = pytest.mark.filterwarnings("error")

K = np.array([[4.5, -1, 0], [-1, 3, -0.5], [0, -0.5, 2]])
LOAD = [1.5, -2, 0.25]


def listed(matrix, base=1, label=str, gap=" "):
    entries = sp.coo_array(matrix)
    rows = zip(entries.row + base, entries.col + base, entries.data, strict=True)
    return "".join(f"{label(i)}{gap}{label(j)}{gap}{value}\n" for i, j, value in rows)


def abaqus(matrix, labels=("7,1", "7,3", "12,1")):
    return listed(matrix, 0, labels.__getitem__, ", ")


@pytest.mark.parametrize(
    "text",
    [
        abaqus(np.tril(K)),
        abaqus(np.triu(K)),
        abaqus(K),
        "0 2 0 2\n" + listed(K, 0),
        "1 3 1 3\n" + listed(K),
        "3 3 5 -1\n" + listed(np.tril(K)),
        "% a remark\n3 3 7 0\n" + listed(K, 0),
        "#  HashMatrix Matrix (COO) 0x1\n# n m nnz half fortran state\n3 3 7 0 0 0 0 \n" + listed(K, 0),
        "#  HashMatrix Matrix (COO) 0x1\n3 3 5 1 1 0 0\n" + listed(np.tril(K)),
        "# Sparse Matrix (Morse)\n# first line: n m (is symmetic) nnz\n3 3 1  5\n" + listed(np.tril(K)),
    ],
)
def test_matrices(saved, text):
    for resaved in (text, "Run 2\n\n" + text.replace("\n", "\r\n\r\n")):
        assert_array_equal(read_matrix(saved(resaved)).toarray(), K)


@pytest.mark.parametrize(
    "text",
    [
        "0 2\n0 1.5e+00\n1 -2.0e+00\n2 2.5e-01\n",
        "3\t\n\t1.5\t-2\t0.25\t\n",
        "Vec Object: 2 MPI processes\n  type: mpi\nProcess [0]\n1.5\n-2.\nProcess [1]\n0.25\n",
        "row,col,value\n3,1,0.25\n1,1,1.5\n2,1,-2\n",
    ],
)
def test_vectors(saved, text):
    assert read_rhs(saved(text)).tolist() == LOAD


def test_calculix_is_known_by_its_name(tmp_path):
    path = tmp_path / "beam.sti.gz"
    path.write_bytes(gzip.compress(listed(np.triu(K)).encode()))
    for layout in (None, "triplets"):
        assert_array_equal(read_matrix(path, layout=layout).toarray(), K)
    assert_array_equal(read_matrix(path, symmetry="general").toarray(), np.triu(K))
    assert read_matrix(path, layout="dense").shape == (5, 3)


def test_abaqus(saved, refused, tmp_path):
    unsymmetric = K + np.eye(3, k=1) / 4
    assert_array_equal(read_matrix(saved(abaqus(unsymmetric))).toarray(), unsymmetric)
    assert read_matrix(saved(abaqus(K)), layout="dense").shape == (7, 5)
    with pytest.warns(FileFormatWarning, match="first 1 rows belong to Abaqus's internal nodes"):
        matrix = read_matrix(saved(abaqus(np.tril(K), ("1,1", "1,2", "-1,1"))))
    assert_array_equal(matrix.toarray(), np.roll(K, 1, (0, 1)))

    stiffness, loads = tmp_path / "K.mtx", "** Assembled nodal loads\n*CLOAD, REAL\n"
    stiffness.write_text(abaqus(np.tril(K)))
    for head in (loads, "node,dof,force\n"):
        assert read_rhs(saved(head + "7,3, 2.5\n7,1, 1.0\n"), matrix=stiffness).tolist() == [1, 2.5, 0]
    refused(loads + "7,3, 2.5\n", "listed by node", read=read_rhs)
    refused(loads + "7,3, 2.5\n7,2, 1.0\n", "no row for this load", 4, read=read_rhs, matrix=stiffness)
    refused(loads + "2 2.5\n", "not numbered alike", 3, read=read_rhs, matrix=stiffness)
    stiffness.write_text(listed(K))
    assert read_rhs(saved(loads + "2 2.5\n"), matrix=stiffness).tolist() == [0, 2.5, 0]


def test_the_parts_of_a_hypre_file_are_joined(tmp_path):
    parts = {
        "A.00000": "0 1 0 1\n" + listed(K[:2], 0),
        "A.00001": "2 1 2 1\n",
        "A.00002": "2 2 2 2\n2 1 -0.5\n2 2 2\n",
        "b.00000": "0 1\n0 1.5\n1 -2\n",
        "b.00001": "2 2\n2 0.25\n",
    }
    for name, text in parts.items():
        (tmp_path / name).write_text(text)
    for name in ("A.00000", "A.00001", "A.00002"):
        assert_array_equal(read_matrix(tmp_path / name).toarray(), K)
    assert read_rhs(tmp_path / "b.00000").tolist() == LOAD
    (tmp_path / "A.00001").unlink()
    for name, cause in ("A.00000", "line 6: .* all processes"), ("A.00002", "A.00001 is missing"):
        with pytest.raises(ValueError, match=cause):
            read_matrix(tmp_path / name)


@pytest.mark.parametrize(
    "text",
    [
        "row,col,value\n" + listed(np.tril(K), gap=","),
        "0 2 0 2\n" + listed(np.tril(K), 0),
        "%%MatrixMarket matrix coordinate real general\n3 3 5\n" + listed(np.tril(K)),
    ],
)
@pytest.mark.usefixtures("either_path")
def test_a_lone_triangle_is_doubted_and_can_be_mirrored(saved, text):
    with pytest.warns(
        FileFormatWarning, match="input: only the lower triangle.*symmetry='symmetric'"
    ) as caught:
        assert_array_equal(read_matrix(saved(text)).toarray(), np.tril(K))
    assert caught[0].filename == __file__
    assert_array_equal(read_matrix(saved(text), symmetry="symmetric").toarray(), K)
    assert_array_equal(read_matrix(saved(text), symmetry="general").toarray(), np.tril(K))


def test_symmetries(saved, refused):
    def read(text, symmetry):
        return read_matrix(saved(text), layout="triplets", symmetry=symmetry).toarray().tolist()

    assert read("1 1 1\n1 2 2+3j\n", "hermitian") == [[1, 2 + 3j], [2 - 3j, 0]]
    assert read("1 2 5\n", "skew-symmetric") == [[0, 5], [-5, 0]]
    assert read(listed(K), "symmetric") == K.tolist()
    refused("1 2\n3 4\n", "disagree", symmetry="symmetric")
    refused("1 2\n", "must be square", symmetry="symmetric")
    difference = "%%MatrixMarket matrix coordinate real general\n2 2 3\n1 1 1\n2 1 -1\n2 2 1\n"
    assert read_matrix(saved(difference)).nnz == 3


def test_edge_lists(saved, refused):
    for text, weight in ("# FromNodeId\tToNodeId\n0\t1\n2\t1\n", 1), ("Source,Target,w\n1,2,3\n3,2,3\n", 3):
        refused(text, "edge list of a graph", 2)
        adjacency = read_matrix(saved(text), layout="triplets", symmetry="symmetric")
        assert_array_equal(adjacency.toarray(), weight * (np.eye(3, k=1) + np.eye(3, k=-1)))
        with pytest.warns(FileFormatWarning, match="one direction only"):
            assert read_matrix(saved(text), layout="triplets").shape == (3, 3)


@pytest.mark.parametrize(
    ("read", "text", "warning", "shape", "override", "other_shape"),
    [
        (read_matrix, "0,1\n0.5,0.5\n", "kept as data", (2, 2), {"header": True}, (1, 2)),
        (read_matrix, "0,1\n1.5,2.0\n3.0,4.0\n", "dropped", (2, 2), {"layout": "dense"}, (3, 2)),
        (read_matrix, "0,1,2\n2,1,0\n1,2,1\n0,1,2\n", "dropped", (3, 3), {"layout": "dense"}, (4, 3)),
        (read_matrix, "0,1\n5,-6\n7,8\n", "kept as data", (3, 2), {"header": True}, (2, 2)),
        (read_rhs, "0,1\n1.5,2.0\n3.0,4.0\n", "dropped", (2, 2), {"header": False}, (3, 2)),
        (read_matrix, "1 1 2.5\n2 2 4\n", "each entry", (2, 3), {"layout": "triplets"}, (2, 2)),
        (
            read_matrix,
            "1 1 2\n90 90 4\n1 90 1\n90 1 1\n",
            "each entry",
            (4, 3),
            {"layout": "triplets"},
            (90, 90),
        ),
        (read_matrix, "1 3\n2 3\n3 4\n4 1\n", "edges of a graph", (4, 2), {"layout": "dense"}, (4, 2)),
        (read_matrix, "id,a\n1,2.5\n2,3.5\n", "numbers the rows", (2, 2), {"layout": "indexed"}, (2, 1)),
        (read_matrix, "2\n1\n3\n5\n1\n2\n1\n2\n4.5\n1\n1\n3\n", "MFEM", (2, 2), {"layout": "dense"}, (12, 1)),
        (read_rhs, "Node ID,f\n1,2.5\n2,3.5\n", "'Node ID' was taken", (2,), {"layout": "dense"}, (2, 2)),
        (read_rhs, "f,node\n2.5,1\n3.5,2\n", "'node' was taken", (2,), {"layout": "indexed"}, (2,)),
        (read_matrix, "0 2 1 0\n1 1 2 1\n2 0 1 2\n", "numbers the", (3, 4), {"layout": "indexed"}, (3, 3)),
        (read_matrix, "1. 2. 3.\n2 1 0\n1e0 2 1\n0 1 2\n", "dropped", (3, 3), {"layout": "dense"}, (4, 3)),
        (read_rhs, "1 7\n2 5\n3 9\n", "numbers the rows", (3, 2), {"layout": "indexed"}, (3,)),
        (read_rhs, "11 7.5\n20 5\n35 9\n", "numbers the rows", (3, 2), {"layout": "indexed"}, (3,)),
    ],
)
def test_a_guess_is_told_and_can_be_overridden(saved, read, text, warning, shape, override, other_shape):
    with pytest.warns(FileFormatWarning, match=warning):
        assert read(saved(text)).shape == shape
    assert read(saved(text), **override).shape == other_shape


def test_numbered_rows_are_put_in_order(saved, refused):
    assert read_rhs(saved("30 0.25\n10 1.5\n20 -2\n"), layout="indexed").tolist() == LOAD
    refused("node,f\n1,1.5\n2,2\n1,3\n", "row number 1 comes twice", 4, read=read_rhs, layout="indexed")
    refused("node,f\n1,\n2,\n", "values beside it", 2, read=read_rhs)
    with pytest.warns(FileFormatWarning, match="least is 101.*node numbers"):
        assert read_matrix(saved(listed(K, 101)), layout="triplets").shape == (103, 103)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0 1\n1 0\n", [[0, 1], [1, 0]]),
        ("0 1\n0 2\n1 3\n", [[0, 1], [0, 2], [1, 3]]),
        ("1,5;2,5\n1,5;2\n", [[1.5, 2.5], [1.5, 2]]),
        ("1,2,3,4,5\n2,1,2,1,6\n", [[1, 2, 3, 4, 5], [2, 1, 2, 1, 6]]),
    ],
)
def test_plain_tables_are_not_taken_for_exports(saved, text, expected):
    assert read_matrix(saved(text), header=False).toarray().tolist() == expected


@pytest.mark.parametrize(
    ("text", "cause", "line"),
    [
        (
            "Mat Object: 1 MPI process\n  type: seqaij\nrow 0: (0, 1.)  (1, 2.)\n",
            "PETSc.*binary viewer",
            None,
        ),
        (
            "%Mat Object: 1 MPI process\nzzz = zeros(1,3);\nzzz = [\n1 1 2.0\n];\n",
            "PETSc.*binary viewer",
            None,
        ),
        ("(0,0) 1.5\n(0,1) 2\n", "deal.II", None),
        ("   (1,1)   1.5\n   (2,1)   2\n", "MATLAB", None),
        ("DMIG    K   0  6  2  0\nDMIG*   K   1  1\n*   1  1 1.0D+00\n", "DMIG", None),
        ("       1       1       1       2K       1P,3E23.16\n 1 1 1\n 1.0E+00\n", "OUTPUT4", None),
        ("*USER ELEMENT, NODES=2, LINEAR\n1, 2\n*MATRIX,TYPE=STIFFNESS\n1.0,\n", "element matrices", None),
        ("3 3 6 -1\n" + listed(np.tril(K)), "6 entries are declared, but 5 follow", 1),
        ("2 2 5 -1\n" + listed(np.tril(K)), "row index 3", 5),
        ("0 1 0 1\n" + listed(K[:2], 0), "hypre.*all processes", 6),
        ("2 3 2 3\n2 2 1.0\n3 3 1.0\n", "hypre.*all processes", 1),
        ("7\n1 2 3 4 5\n6\n", "FreeFEM.*7 values", 1),
    ],
)
def test_refusals(refused, text, cause, line):
    refused(text, cause, line)
