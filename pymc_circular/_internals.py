"""One clear error for when a private hook of Numba or PyTensor has gone."""

import importlib.metadata
from collections.abc import Iterator
from contextlib import contextmanager

from pymc_circular._version import __version__

_TESTED = "Numba 0.65 to 0.68 and PyTensor 2.38.3 to 3.4"


def missing_hook_message(package: str, hook: object) -> str:
    names = ("numba", "pytensor", "pymc")
    installed = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in names)
    return (
        f"pymc_circular {__version__} needs a private part of {package} that is missing from the "
        f"installed version ({hook}). You have {installed}. Upgrade pymc_circular, or install "
        f"versions that it was tested with: {_TESTED}."
    )


@contextmanager
def private_hooks_of(package: str) -> Iterator[None]:
    try:
        yield
    except (ImportError, AttributeError) as error:
        if "needs a private part" in str(error):
            raise
        raise ImportError(missing_hook_message(package, error)) from error
