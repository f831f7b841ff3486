"""What the machine can give a run."""

import os
from pathlib import Path


def usable_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def check_memory(chains: int, draws: int, entries: int) -> None:
    needed, limit = 8 * chains * draws * (entries + 16), _memory_limit()
    if needed > limit:
        raise MemoryError(
            f"The result would take {needed / 2**30:,.1f} GiB ({chains} chains × {draws} draws × "
            f"{entries} values), and this machine has {limit / 2**30:,.1f} GiB. Store less with "
            "`var_names`, or take fewer `draws` with a larger `thin`."
        )


def _memory_limit() -> float:
    """Physical memory, or a container's share of it; unlimited where neither can be read."""
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        path = Path("/sys/fs/cgroup", name)
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)
