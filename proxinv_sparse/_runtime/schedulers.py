"""What Slurm and Dask have granted this process. Both may enforce it by watching, unknown to the system."""

import os
import sys
from contextlib import suppress

# Dask's nanny kills a worker at this share of its limit, unless configured otherwise.
_DASK_FATAL_SHARE = 0.95


def resident_limits() -> list[int]:
    """Bytes of resident memory at which the process may be killed."""
    megabytes = _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE")
    return [limit for limit in (megabytes * 2**20, *_dask_limits()) if limit]


def granted_cores() -> int | None:
    return 1 if _in_dask_task() else _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE") or None


def _slurm(name: str) -> int:
    """0 if it is not set, which is also how Slurm writes "no limit"."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


def _dask_limits() -> list[int]:
    """Of every worker in this process: `get_worker` would find none from the threads that a solve starts."""
    with suppress(KeyError, AttributeError, RuntimeError):  # Dask is not loaded, or has changed
        workers = list(sys.modules["distributed"].Worker._instances)
        share = sys.modules["dask"].config.get("distributed.worker.memory.terminate") or _DASK_FATAL_SHARE
        return [
            int(share * (worker.memory_manager.memory_limit or 0))
            for worker in workers
            if worker.status.name in ("running", "paused")
        ]
    return []


def _in_dask_task() -> bool:
    """A worker runs as many tasks at once as it has cores."""
    if "distributed" in sys.modules:
        with suppress(AttributeError, ValueError):
            return sys.modules["distributed"].get_worker() is not None
    return False
