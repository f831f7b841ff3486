"""C functions that a program can call: those of the C library, and those that SciPy exports."""

import ctypes
import functools
import importlib
import re
from typing import Any

from pymc_circular.loops.nodes import NoRuleError

SPECIAL = "scipy.special.cython_special"
BLAS, LAPACK = "scipy.linalg.cython_blas", "scipy.linalg.cython_lapack"
_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _exports(module: str) -> dict[str, Any]:
    return vars(importlib.import_module(module))["__pyx_capi__"]


@functools.cache
def special_symbol(name: str, arity: int) -> str:
    """Of the form that takes and returns doubles. Cython adds an integer, which may be 0."""
    signature = f"double ({'double, ' * arity}int __pyx_skip_dispatch)".encode()
    for export, capsule in _exports(SPECIAL).items():
        if re.fullmatch(rf"(__pyx_fuse_[\d_]+)?{name}", export) and _name_of(capsule) == signature:
            return f"{SPECIAL}.{export}"
    raise NoRuleError(f"SciPy has no compiled {name}.")


def address_of(symbol: str) -> int:
    """In this process, for a symbol of SciPy's."""
    module, _, export = symbol.rpartition(".")
    capsule = _exports(module)[export]
    return _pointer_of(capsule, _name_of(capsule))
