"""How much memory there is, and the refusal of work that cannot fit."""

import functools
import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil


class TooLargeError(MemoryError, ValueError):
    """A request that cannot fit in this machine's memory."""


@functools.cache
def machine_memory() -> int:
    """Bytes of memory: the limit of the container or the batch job where there is one."""
    return min(psutil.virtual_memory().total, *cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")), 2**63)


def cgroup_limits(membership: Path, mount: Path) -> Iterator[int]:
    """Of this process's cgroup and of each above it. distributed reads only the root's, and so misses a Slurm job's."""
    groups = [Path()]
    with suppress(OSError):
        entries = (line.split(":", 2) for line in membership.read_text().splitlines())
        groups += [Path(path.lstrip("/")) for _, kinds, path in entries if not kinds or "memory" in kinds.split(",")]
    for folder in {folder for group in groups for folder in (group, *group.parents)}:
        for path in (mount / folder / "memory.max", mount / "memory" / folder / "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                yield int(path.read_text())


def _address_space() -> float:
    """The limit of `ulimit -v`, which may change while a program runs. psutil reads it on Linux."""
    limit = psutil.Process().rlimit(psutil.RLIMIT_AS)[0] if sys.platform == "linux" else -1
    return limit if limit > 0 else math.inf


def require_memory(n_bytes: float, what: str, way_out: str) -> None:
    available = min(machine_memory(), _address_space())
    if n_bytes > available:
        raise TooLargeError(
            f"{what} would need about {n_bytes / 2**30:,.0f} GiB of memory, and this machine has "
            f"{available / 2**30:,.0f} GiB. {way_out}"
        )
