"""What the machine can give a run."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

_STATISTICS = 16  # values that are kept of each draw, besides the model's
_MOST_NAMED = 5


def usable_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def check_memory(chains: int, draws: int, sizes: Mapping[str, int]) -> None:
    """`sizes` are the values in one draw, each under the words that would leave them out."""
    entries = sum(sizes.values())
    limit = _memory_limit() / (8 * chains * draws) - _STATISTICS
    if entries <= limit:
        return
    largest = sorted(sizes, key=lambda name: -sizes[name])
    left = entries - np.cumsum([sizes[name] for name in largest])
    remedies = " and ".join(largest[: min(int((left > limit).sum()) + 1, _MOST_NAMED)])
    needed = 8 * chains * draws * (entries + _STATISTICS)
    raise MemoryError(
        f"The result would take {needed / 2**30:,.1f} GiB ({chains} chains × {draws} draws × "
        f"{entries} values), and this machine has {_memory_limit() / 2**30:,.1f} GiB. Leave "
        f"{remedies}, or take fewer `draws` with a larger `thin`."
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
