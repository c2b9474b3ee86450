"""Writing arrays, and writing atomically."""

import os

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from proxinv_sparse._io import write
from proxinv_sparse._io.atomic import atomic_write
from proxinv_sparse._io.read import read_rhs
from proxinv_sparse._io.write import check_output_path, write_array

OTHER_READERS = {
    ".npy": np.load,
    ".mtx": scipy.io.mmread,
    ".csv": lambda path: np.loadtxt(path, complex, delimiter=","),
    ".mat": lambda path: scipy.io.loadmat(path)["x"],
}
AWKWARD = [0.0, -0.0, 1.0, 5e-324, -1.7976931348623157e308, 1e22, 1e-5, 0.1, 1.234]


@pytest.mark.parametrize("suffix", [*OTHER_READERS, ".CSV"])
@pytest.mark.parametrize("shape", [(1,), (7,), (1, 1), (7, 1), (1, 3), (2, 2), (6, 3)])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_every_bit_is_read_back(tmp_path, monkeypatch, suffix, shape, dtype):
    monkeypatch.setattr(write, "_VALUES_PER_WRITE", 4)
    rng = np.random.default_rng(0)
    size = np.prod(shape) * np.dtype(dtype).itemsize // 8
    for parts in (
        rng.choice(AWKWARD, size),
        rng.standard_normal(size) * 10.0 ** rng.integers(-300, 300, size),
    ):
        array = parts.view(dtype).reshape(shape)
        write_array(tmp_path / f"x{suffix}", np.asfortranarray(array))
        result = read_rhs(tmp_path / f"x{suffix}")
        assert result.shape == (shape[:1] if shape[1:] == (1,) else shape)
        assert result.tobytes() == array.tobytes()
    assert os.listdir(tmp_path) == [f"x{suffix}"]


@pytest.mark.parametrize("suffix", OTHER_READERS)
def test_other_programs_read_it_too(tmp_path, suffix):
    array = np.array([[1 / 3, -2j], [1e-20 + 4j, 5]])
    write_array(tmp_path / f"x{suffix}", array)
    assert_array_equal(OTHER_READERS[suffix](tmp_path / f"x{suffix}"), array)


def test_bad_paths_are_refused_up_front(tmp_path):
    (tmp_path / "folder.npy").mkdir()
    for name, cause in [
        ("x.txt", "must end in"),
        ("absent/x.npy", "does not exist"),
        ("folder.npy", "a folder"),
    ]:
        with pytest.raises(ValueError, match=cause):
            check_output_path(tmp_path / name)
    check_output_path(tmp_path / "x.npy")
    assert os.listdir(tmp_path) == ["folder.npy"]


def test_an_unwritable_folder_is_refused_up_front(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: False)  # permissions do not bind a superuser
    with pytest.raises(ValueError, match="not writable"):
        check_output_path(tmp_path / "x.npy")


@pytest.mark.parametrize("array", [1.0, [], np.ones((2, 2, 2)), ["a"], [None]])
def test_only_vectors_and_matrices_are_written(tmp_path, array):
    with pytest.raises(ValueError, match="vector or matrix of numbers"):
        write_array(tmp_path / "x.npy", array)


def test_an_interrupted_write_leaves_the_old_file_alone(tmp_path):
    path = tmp_path / "x"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as stream:
        stream.write(b"new")
        raise KeyboardInterrupt
    assert path.read_bytes() == b"old"
    assert os.listdir(tmp_path) == ["x"]


@pytest.mark.skipif(os.name != "posix", reason="needs symbolic links and permission bits")
def test_links_and_permissions_survive(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.write_bytes(b"old")
    target.chmod(0o640)
    link.symlink_to(target)
    with atomic_write(link) as stream:
        stream.write(b"new")
    assert link.is_symlink()
    assert target.read_bytes() == b"new"
    assert target.stat().st_mode & 0o777 == 0o640
