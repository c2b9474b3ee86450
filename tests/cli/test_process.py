"""The command as a process: start-up, signals and streams."""

import ctypes
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import proxinv_sparse as px
from proxinv_sparse._cli import solve
from proxinv_sparse._io import write

MODULE = [sys.executable, "-m", "proxinv_sparse"]
MANUAL = Path(__file__).resolve().parents[2] / "docs" / "commands.md"
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and pipes")


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)


def test_version():
    ran = subprocess.run([*MODULE, "--version"], capture_output=True, text=True, check=True)
    assert ran.stdout == f"proxinv {px.__version__}\n"


def test_help_loads_no_numerical_package():
    ran = python(
        "import sys; from proxinv_sparse._cli import main; main(['solve', '--help']);"
        "sys.exit(str({'numpy', 'scipy', 'numba'} & set(sys.modules)))"
    )
    assert "examples:" in ran.stdout and ran.stderr == "set()\n"


def test_lazy_names_are_all_there():
    assert set(px.__all__) <= set(dir(px))
    assert all(getattr(px, name).__name__ == name for name in px.__all__ if name != "__version__")
    assert not hasattr(px, "solve")


@pytest.mark.parametrize("command", ["solve", "invert", "info"])
def test_the_manual_names_every_flag(proxinv, command):
    flags = set(re.findall(r"--[a-z][\w-]*", proxinv(f"{command} --help").out))
    assert flags <= set(re.findall(r"--[a-z][\w-]*", MANUAL.read_text(encoding="utf-8")))


def test_the_manuals_commands_run(proxinv):
    pytest.importorskip("matplotlib")
    lines = re.findall(r"^proxinv (.* data/.*)", MANUAL.read_text(encoding="utf-8"), re.MULTILINE)
    assert len(lines) > 3
    for line in lines:
        proxinv(line)


@posix
def test_a_closed_pipe_is_no_error(system):
    reading, writing = os.pipe()
    os.close(reading)
    ran = subprocess.run(
        [*MODULE, "solve", "M.npy", "d.npy", "-o", "x.npy"],
        stdout=writing,
        stderr=subprocess.PIPE,
        timeout=120,
    )
    os.close(writing)
    assert (ran.returncode, ran.stderr, np.load("x.npy").shape) == (0, b"", (20,))


@posix
def test_what_libraries_print_stays_off_stdout(proxinv, system, monkeypatch):
    def noisy(M, d):
        print("from Python")
        ctypes.CDLL(None).printf(b"from C")
        return px.lstsq(M, d)

    monkeypatch.setattr(solve, "lstsq", noisy)
    ran = proxinv("solve M.npy d.npy --json")
    assert ran.json["converged"] and "from Python" in ran.err and "from C" in ran.err


def test_a_narrow_encoding(proxinv, system):
    Path("M.npy").rename("μ.npy")
    encoding = sys.stdout.encoding
    sys.stdout.reconfigure(encoding="ascii", errors="strict")
    try:
        assert proxinv("info μ.npy").rows["matrix"].startswith(r"\u03bc.npy")
    finally:
        sys.stdout.reconfigure(encoding=encoding)


@pytest.mark.parametrize("disguised", [False, True])
def test_ctrl_c_while_writing_leaves_the_earlier_file(proxinv, system, monkeypatch, disguised):
    def interrupted(stream, values):
        stream.write(b"half")
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            if disguised:
                raise SystemError from None
            raise

    Path("x.npy").write_text("earlier")
    before = set(os.listdir())
    monkeypatch.setitem(write._WRITERS, ".npy", interrupted)
    ran = proxinv("solve M.npy d.npy -o x.npy", status=130)
    assert (ran.out, ran.err) == ("", "proxinv: interrupted\n")
    assert Path("x.npy").read_text() == "earlier" and set(os.listdir()) == before
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@posix
def test_ctrl_c_inside_a_callback_from_compiled_code():
    ran = python(
        "import ctypes, signal; from proxinv_sparse._cli.process import interruptible\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "with interruptible(): ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()"
    )
    assert (ran.returncode, ran.stderr) == (-signal.SIGINT, "")
