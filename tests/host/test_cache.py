"""The kernel cache may cost time, but never an answer."""

import errno
import os
import shutil
from pathlib import Path

import numba
import pytest

import proxinv_sparse as px
from proxinv_sparse._kernels import cache
from proxinv_sparse._kernels.jit import kernel, strict_kernel


def halve(x):
    return x / 2


def is_loaded(argument=3.0, decorator=kernel):
    """Whether a kernel that is new to the process comes from the disk. Either way it must be right."""
    compiled = decorator(halve)
    assert compiled(argument) == argument / 2
    return bool(compiled.stats.cache_hits)


def files(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def test_each_signature_and_set_of_flags_is_compiled_once(cache_folder):
    uses = [(3.0, kernel), (3j, kernel), (3.0, strict_kernel)]
    assert [is_loaded(*use) for use in uses * 2] == [False] * 3 + [True] * 3


def test_closures_do_not_share_code(cache_folder):
    def adding(term):
        return kernel(lambda x: x + term)

    assert [adding(term)(1) for term in (1, 2)] == [2, 3]


def test_settings_that_change_the_code_have_files_of_their_own(cache_folder, monkeypatch):
    is_loaded()
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    assert not is_loaded()


DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[:-100],
    "one bit of machine code": lambda content: content[:900] + bytes([content[900] ^ 1]) + content[901:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_replaced(cache_folder, damage):
    is_loaded()
    (path,) = files(cache_folder)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [is_loaded(), is_loaded()] == [False, True]


def test_a_file_under_another_ones_name_is_not_run(cache_folder):
    is_loaded(3.0), is_loaded(3j)
    first, second = files(cache_folder)
    shutil.copy(first, second)
    assert sorted([is_loaded(3.0), is_loaded(3j)]) == [False, True]


def test_a_full_disk_leaves_nothing_behind(cache_folder, monkeypatch):
    def fail(path, content, write=Path.write_bytes):
        write(path, content[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fail)
    assert not is_loaded() and not files(cache_folder)


def test_a_folder_that_cannot_be_made_gives_way_to_the_next(cache_folder, monkeypatch, tmp_path):
    cache_folder.write_text("in the way")
    assert [is_loaded(), is_loaded()] == [False, False]
    monkeypatch.setattr(cache, "_writable_root", lambda: tmp_path / "user")
    assert [is_loaded(), is_loaded()] == [False, True]


@pytest.mark.parametrize(
    "name", ["compiler.CompileResult._reduce", "compiler.CompileResult._rebuild", "caching.NullCache"]
)
def test_a_numba_with_other_internals_compiles_every_time(cache_folder, monkeypatch, name):
    monkeypatch.delattr(f"numba.core.{name}")
    assert [is_loaded(), is_loaded()] == [False, False]


@pytest.mark.parametrize("library", ["numba", "llvmlite"])
def test_another_compiler_begins_another_generation(monkeypatch, library):
    before = cache._generation()
    monkeypatch.setattr(f"{library}.__version__", "99.0")
    assert cache._generation() != before


def test_only_the_oldest_generations_are_removed(cache_folder):
    old = [cache_folder / f"proxinv-kernels-{age}" for age in range(12)]
    for age, folder in enumerate([*old, cache_folder / "the host's"]):
        folder.mkdir(parents=True)
        os.utime(folder, (1e9 - age, 1e9 - age))
    is_loaded()
    assert [folder.exists() for folder in old] == [True] * 7 + [False] * 5
    assert (cache_folder / "the host's").exists() and is_loaded()


PRODUCT = """
import numpy as np
from proxinv_sparse._kernels.products import multiply_add

def product(width):
    rows = np.array([0, 2], np.uint32), np.array([0, 1], np.uint32), np.array([2.0, 3.0])
    out = np.zeros((1, width))
    multiply_add(1, 1, rows, np.ones((2, width)), out, out, 1.0, 0.0, tuple(range(width)))
    return out.sum()
"""


def test_an_upgrade_of_a_helper_alone_takes_effect(python, tmp_path):
    """The faulty release is even still running, and compiling, when the mended one is installed."""
    unwanted = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(Path(px.__file__).parent, tmp_path / "proxinv_sparse", ignore=unwanted)
    helper = package / "_kernels" / "rows.py"
    shutil.copy(helper, tmp_path / "mended.py")
    helper.write_text(helper.read_text().replace("builder.fadd(*sums)", "builder.fsub(*sums)"))
    upgrade = f"import shutil; shutil.copy('mended.py', {str(helper)!r})"
    faulty = python(f"{PRODUCT}\nprint(product(1)); {upgrade}; print(product(2))", NUMBA_CACHE_DIR="cache")
    assert faulty == ["-1.0", "-2.0"]
    assert python(f"{PRODUCT}\nprint(product(1), product(2))", NUMBA_CACHE_DIR="cache") == ["5.0", "10.0"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the platform cannot fork")
def test_processes_that_write_at_the_same_moment(python):
    race = """
import multiprocessing, os, warnings
warnings.simplefilter("ignore", DeprecationWarning)
context = multiprocessing.get_context("fork")
together, replace = context.Barrier(3), os.replace

def work(width):
    os.replace = lambda *paths: (str(paths[0]).endswith(".tmp") and together.wait(300), replace(*paths))
    assert product(width) == 5 * width

racers = [context.Process(target=work, args=(width,)) for width in (1, 2, 2)]
[racer.start() for racer in racers], [racer.join() for racer in racers]
"""
    python(PRODUCT + race, NUMBA_CACHE_DIR="cache")
    later = f"{PRODUCT}\nprint(product(1), product(2), len(multiply_add.__wrapped__.stats.cache_hits))"
    assert python(later, NUMBA_CACHE_DIR="cache") == ["5.0", "10.0", "2"]
