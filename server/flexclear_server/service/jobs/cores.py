"""How many threads a solve may use without oversubscribing the machine."""

import os
from contextlib import suppress
from pathlib import Path

_CGROUP_QUOTA = Path("/sys/fs/cgroup/cpu.max")


def usable_cores() -> int:
    """The cores that this process may run on, within a container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with suppress(OSError, ValueError):  # Without a quota the file is absent, or begins "max".
        quota_us, period_us = map(int, _CGROUP_QUOTA.read_text().split())
        cores = min(cores or 1, quota_us // period_us)
    return max(cores or 1, 1)


def threads_per_solve(asked: int | None, workers: int) -> int:
    """As many as asked, up to an equal share of the cores among this machine's `workers`."""
    share = max(usable_cores() // workers, 1)
    return min(asked or share, share)
