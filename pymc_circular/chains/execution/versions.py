"""The versions on which a cluster's arithmetic depends."""

import functools
import importlib.metadata
import sys

from pymc_circular._version import __version__
from pymc_circular.native import source_digest

_MUST_MATCH = ("pymc", "pytensor", "numba", "llvmlite", "numpy", "scipy")


@functools.cache
def _installed() -> dict[str, str]:
    return {
        "Python": ".".join(map(str, sys.version_info[:2])),
        "pymc_circular": f"{__version__}+{source_digest()}",
        **{package: importlib.metadata.version(package) for package in _MUST_MATCH},
    }


def versions() -> dict[str, str]:
    return dict(_installed())


def require_versions(expected: dict[str, str], found: dict[str, str], worker: str) -> None:
    differences = [
        f"{name} {found.get(name)} (the client has {version})"
        for name, version in expected.items()
        if found.get(name) != version
    ]
    if differences:
        raise RuntimeError(
            f"Dask worker {worker} has other versions: {', '.join(differences)}. Chains meet "
            "only if every worker does the same arithmetic; install the same versions on all."
        )
