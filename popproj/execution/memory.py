"""The memory that a container or a SLURM job allows this process, and its garbage collection."""

import gc
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_MEBIBYTE = 2**20
_SLURM_UNITS = {"K": 2**10, "M": _MEBIBYTE, "G": 2**30, "T": 2**40}


def imposed_memory_limit() -> float:
    """The lowest limit in bytes, or infinity if there is none."""
    return min((limit for limit in (*_cgroup_limits(), _slurm_limit()) if limit), default=math.inf)


def _cgroup_limits() -> Iterator[int]:
    """The limits of this process's control group and of those above it, in versions 2 and 1.

    In a container the group's own folder may be mounted as the root.
    """
    groups: dict[str, str] = {}
    for line in _read(_MEMBERSHIP).splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        lowest = PurePosixPath(groups.get(controller, "").lstrip("/"))
        for folder in (lowest, *lowest.parents):
            if (text := _read(_CGROUPS / controller / folder / name).strip()).isdecimal():
                yield int(text)


def _read(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(encoding="utf-8", errors="replace")
    return ""


def _slurm_limit() -> int:
    """The job's memory on this node, or 0 if it has all."""
    cpus = os.environ.get("SLURM_CPUS_ON_NODE") or os.environ.get("SLURM_CPUS_PER_TASK", "")
    by_cpu = _slurm_bytes("SLURM_MEM_PER_CPU") * (int(cpus) if cpus.isdecimal() else 1)
    return _slurm_bytes("SLURM_MEM_PER_NODE") or by_cpu


def _slurm_bytes(variable: str) -> int:
    text = os.environ.get(variable, "").upper()
    number = text.rstrip("".join(_SLURM_UNITS))
    return int(number) * _SLURM_UNITS.get(text[-1], _MEBIBYTE) if number.isdecimal() else 0


def collect_garbage_seldom() -> None:
    """Collect garbage less often, which saves a fifth of the time of imports.

    It is only for processes that popproj owns: the command line and the workers.
    """
    gc.set_threshold(50_000, 20, 100)
