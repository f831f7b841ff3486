"""`use_circular`: run this sampler where another library calls `pm.sample`."""

import functools
import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pymc as pm

from pymc_circular.pipeline import arguments
from pymc_circular.sampling import sample_circular
from pymc_circular.validation import suggestion


@contextmanager
def use_circular(**options: Any) -> Iterator[None]:
    """Make `pm.sample` run `sample_circular`, for libraries that call it themselves.

    Inside the block, in every thread, `pm.sample` passes on the keywords that both functions
    share. Those that only NUTS has are dropped in silence. So is `tune`, which is a warm-up for
    NUTS but would be a cap on the pilot.

    Parameters
    ----------
    **options
        Keywords of `sample_circular`. They override those that the library passes.

    Examples
    --------
    >>> with use_circular(target_ess=4000):
    ...     idata = bambi_model.fit()
    """
    known = [name for name in inspect.signature(sample_circular).parameters if name != "kwargs"]
    for name in options.keys() - known:
        raise TypeError(
            f"use_circular() got an unexpected keyword argument {name!r}.{suggestion(name, known)}"
        )
    original, is_active = pm.sample, True

    @functools.wraps(original)
    def sample(*positional: Any, **keywords: Any) -> Any:
        if not is_active:  # a module that was imported inside the block may have kept this
            return original(*positional, **keywords)
        if len(positional) > 1:
            raise TypeError(f"sample() takes one positional argument; got {len(positional)}.")
        keywords |= dict(zip(["draws"], positional, strict=False))
        keywords["target_accept"] = arguments.take_target_accept(
            keywords.get("target_accept"), keywords
        )
        dropped = {"tune", *(["draws"] if options.get("target_ess") else [])}
        shared = {*known, *arguments.REFUSED} - dropped
        return sample_circular(**{k: v for k, v in keywords.items() if k in shared} | options)

    _replace(original, sample)
    try:
        yield
    finally:
        is_active = False
        _replace(sample, original)


def _replace(old: Any, new: Any) -> None:
    """In PyMC's own modules, and in any that imported the function by name."""
    for module in list(sys.modules.values()):
        if type(module) is type(sys) and vars(module).get("sample") is old:
            vars(module)["sample"] = new
