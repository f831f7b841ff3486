"""Warnings that point at the caller's own line, however deep in the package they arise."""

import contextlib
import inspect
import os
import warnings

_PASSED_OVER = os.path.dirname(__file__) + os.sep, contextlib.__file__


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PASSED_OVER):
        frame, level = frame.f_back, level + 1
    del frame
    warnings.warn(message, category, stacklevel=level)
