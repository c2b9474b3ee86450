"""Limits on memory and cores, read from mock control groups and from schedulers."""

import itertools
import os
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from builders import grid_gradient

import proxinv_sparse as px
from proxinv_sparse._factors import elimination
from proxinv_sparse._runtime import control_groups, parallel
from proxinv_sparse._runtime.memory import available_memory
from proxinv_sparse._runtime.parallel import Crew, default_threads

GB = 2**30
NO_LIMIT_V1 = 2**63 - 4096
PERIODS = itertools.count()


@pytest.fixture(autouse=True)
def machine(monkeypatch, tmp_path):
    """64 GB and 6 cores. Call it with /proc/self/cgroup, the mounts, and the files of each group."""
    period = [next(PERIODS)]
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=64 * GB, total=64 * GB))
    monkeypatch.setattr(parallel, "cpu_count", lambda: 6)
    monkeypatch.setattr(control_groups, "_PROCESS", tmp_path)
    monkeypatch.setattr(control_groups, "period", lambda: -1 - period[0])
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def set_up(membership, mounts, groups):
        lines = ["22 1 8:1 / / rw - ext4 /dev/sda1 rw"]
        for root, point, kind in mounts:
            escaped = (tmp_path / point).as_posix().replace(" ", r"\040")
            lines.append(f"30 22 0:26 {root} {escaped} rw,nosuid shared:4 - {kind}")
        (tmp_path / "mountinfo").write_text("\n".join(lines) + "\n")
        (tmp_path / "cgroup").write_text(membership + "\n")
        for folder, files in groups.items():
            (tmp_path / folder).mkdir(parents=True, exist_ok=True)
            for name, content in files.items():
                (tmp_path / folder / name).write_text(f"{content}\n")

    return set_up


def v2(limit="max", used=0, stat="", high="max"):
    names = "memory.max", "memory.current", "memory.stat", "memory.high"
    return dict(zip(names, (limit, used, stat, high), strict=True))


def v1(limit=NO_LIMIT_V1, used=0, stat=""):
    return {"memory.limit_in_bytes": limit, "memory.usage_in_bytes": used, "memory.stat": stat}


UNIFIED = [("/", "cg", "cgroup2 cgroup2 rw,nsdelegate")]


def split(root):
    return [(root, "mem", "cgroup cgroup rw,memory"), (root, "cpu", "cgroup cgroup rw,cpu,cpuacct")]


#: The machine, then the GB that it leaves.
HOSTS = {
    "no limit": ("0::/a", UNIFIED, {"cg/a": v2(used=GB)}, 64),
    "no limit, version 1": (
        "4:memory:/\n2:cpu,cpuacct:/",
        split("/"),
        {"mem": v1()},
        64,
    ),
    "container": ("0::/", UNIFIED, {"cg": v2(4 * GB, GB)}, 3),
    "container full of cache": (
        "0::/",
        UNIFIED,
        {
            "cg": v2(
                8 * GB, 8 * GB, f"file {7 * GB}\nshmem {2 * GB}\nactive_file {4 * GB}\ninactive_file {GB}"
            )
        },
        5,
    ),
    "container, version 1": (
        "4:memory:/docker/f00\n3:cpuset:/\n2:cpu,cpuacct:/docker/f00",
        split("/docker/f00"),
        {"mem": v1(4 * GB, 3 * GB, f"active_file 0\ntotal_active_file {GB}")},
        2,
    ),
    "limit above a container": (
        "4:memory:/pod/box",
        split("/pod/box"),
        {"mem": v1(used=GB, stat=f"hierarchical_memory_limit {3 * GB}")},
        2,
    ),
    "Slurm job above its task": (
        "0::/slurm/job/step/task",
        UNIFIED,
        {"cg/slurm/job": v2(8 * GB, 5 * GB), "cg/slurm/job/step/task": v2(used=GB), "cg/other": v2(GB)},
        3,
    ),
    "Slurm, version 1 beside version 2": (
        "4:memory:/slurm/job\n2:cpu,cpuacct:/slurm/job\n1:name=systemd:/other\n0::/other",
        split("/") + UNIFIED,
        {"mem/slurm/job": v1(8 * GB, GB), "mem/other": v1(GB), "cg/other": {}},
        7,
    ),
    "systemd slice fuller than its unit": (
        "0::/a.slice/b:c.service",
        UNIFIED,
        {
            "cg/a.slice": v2(16 * GB, 15 * GB),
            "cg/a.slice/b:c.service": v2(4 * GB, GB),
        },
        1,
    ),
    "MemoryHigh": ("0::/a", UNIFIED, {"cg/a": v2(8 * GB, GB, high=4 * GB)}, 3),
    "over the limit": ("0::/a", UNIFIED, {"cg/a": v2(used=5 * GB, high=4 * GB)}, 0),
    "a space in the mount point": ("0::/", [("/", "c g", "cgroup2 none rw")], {"c g": v2(GB)}, 1),
    "a limit with no statistics": ("0::/", UNIFIED, {"cg": {"memory.max": 2 * GB}}, 2),
    "outside the namespace": ("0::/../other", UNIFIED, {"cg": v2(GB), "other": v2(GB)}, 64),
    "nonsense": ("?\n0::/", UNIFIED, {"cg": v2("much", "", "a b c")}, 64),
}


@pytest.mark.skipif(os.name != "posix", reason="the mock folders have POSIX names")
@pytest.mark.parametrize("host", HOSTS)
def test_control_groups(machine, host):
    *files, gigabytes = HOSTS[host]
    machine(*files)
    assert available_memory() == gigabytes * GB


def test_a_system_without_control_groups():
    assert (available_memory(), default_threads()) == (64 * GB, 6)


@pytest.mark.parametrize(("cores", "threads"), [(1, 1), (3, 3), (64, 8)])
def test_the_cores_that_joblib_counts_set_the_threads(monkeypatch, cores, threads):
    monkeypatch.setattr(parallel, "cpu_count", lambda: cores)
    assert default_threads() == threads


def test_use_is_read_every_time_and_limits_only_now_and_then(machine, monkeypatch, tmp_path):
    machine("0::/", UNIFIED, {"cg": v2(4 * GB, GB)})
    assert available_memory() == 3 * GB
    machine("0::/", UNIFIED, {"cg": v2(8 * GB, 2 * GB)})
    assert available_memory() == 2 * GB
    monkeypatch.setattr(control_groups, "period", lambda: -0.5)
    assert available_memory() == 6 * GB


@pytest.fixture
def one_gb_in_use(monkeypatch):
    monkeypatch.setattr(
        psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=GB, vms=3 * GB, data=2 * GB)
    )


@pytest.mark.parametrize(
    ("variables", "gigabytes", "threads"),
    [
        ({"MEM_PER_NODE": "4096", "CPUS_PER_TASK": "2", "CPUS_ON_NODE": "4"}, 3, 2),
        ({"MEM_PER_CPU": "2048", "CPUS_ON_NODE": "4"}, 7, 4),
        ({"MEM_PER_NODE": "0", "CPUS_ON_NODE": "128"}, 64, 6),
        ({"MEM_PER_CPU": "2048", "CPUS_PER_TASK": "2(x3)"}, 64, 6),
    ],
)
def test_slurm_without_control_groups(monkeypatch, one_gb_in_use, variables, gigabytes, threads):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (available_memory(), default_threads()) == (gigabytes * GB, threads)


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="the system does not enforce them")
@pytest.mark.parametrize(("name", "gigabytes"), [("RLIMIT_AS", 5), ("RLIMIT_DATA", 6)])
def test_ulimit(monkeypatch, one_gb_in_use, name, gigabytes):
    monkeypatch.setattr(
        "resource.getrlimit", lambda kind: (8 * GB if kind == getattr(psutil, name) else -1, -1)
    )
    assert available_memory() == gigabytes * GB


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="the system does not enforce them")
@pytest.mark.parametrize(("megabytes", "starts"), [(60, False), (600, True)])
def test_no_thread_starts_without_addresses_for_its_heap(monkeypatch, one_gb_in_use, megabytes, starts):
    limit = psutil.Process().memory_info().vms + (megabytes << 20)
    monkeypatch.setattr("resource.getrlimit", lambda kind: (limit if kind == psutil.RLIMIT_AS else -1, -1))
    with Crew() as crew:
        assert crew.start(lambda: None) == starts


@pytest.mark.parametrize("is_square", [True, False])
def test_a_factor_that_takes_all_the_memory_is_used(monkeypatch, factors_made, is_square):
    monkeypatch.setattr(elimination, "_fits", lambda cost: not factors_made)
    G = grid_gradient(30, 30)
    M = G.T @ G if is_square else G
    x = G.T @ np.cos(np.arange(G.shape[0]))
    result = px.lstsq(M, M @ x, inner="direct")
    assert result.converged and np.allclose(result.x, x)


def test_a_dask_worker():
    distributed = pytest.importorskip("distributed")

    def task():
        with ThreadPoolExecutor(1) as pool:
            left = pool.submit(available_memory).result()
        return left + psutil.Process().memory_info().rss, default_threads()

    options = {"n_workers": 1, "threads_per_worker": 2, "memory_limit": 20 * GB, "processes": False}
    with (
        distributed.LocalCluster(
            **options, protocol="tcp", host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert client.submit(task).result() == (pytest.approx(19 * GB, rel=0.01), 1)
    assert (available_memory(), default_threads()) == (64 * GB, 6)
