"""`use_circular`: run this sampler where another library calls `pm.sample`.

PyMC's function is held under many names: imported with `as`, in a `partial`, or inside another
library's wrapper. No search would find them all, so the function itself gets another body for as
long as a block is open, and every name and wrapper stays as it is.
"""

import inspect
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import pymc as pm
from pymc.step_methods.hmc.base_hmc import BaseHMC

from pymc_circular._compat import registered_step_methods
from pymc_circular.compiler.function import NUMBA
from pymc_circular.pipeline import arguments
from pymc_circular.sampling import sample_circular
from pymc_circular.validation import suggestion
from pymc_circular.warning import warn

_SAMPLE = inspect.unwrap(pm.sampling.mcmc.sample)
_BODY, _DEFAULTS, _SIGNATURE = _SAMPLE.__code__, _SAMPLE.__kwdefaults__, inspect.signature(_SAMPLE)
_OURS = [name for name in inspect.signature(sample_circular).parameters if name != "kwargs"]


@dataclass(eq=False)
class _Block:
    options: dict[str, Any]
    thread: int = field(default_factory=threading.get_ident)
    has_run: bool = False


_blocks: list[_Block] = []
_lock = threading.Lock()


@contextmanager
def use_circular(**options: Any) -> Iterator[None]:
    """Make `pm.sample` run `sample_circular`, for libraries that call it themselves.

    Inside the block, in every thread and under any name or wrapper, `pm.sample` passes on the
    keywords that both functions share. Those that only PyMC's samplers have are dropped in silence.
    So is `tune`, which is a warm-up for NUTS but would be a cap on the pilot. Any other raises.

    Parameters
    ----------
    **options
        Keywords of `sample_circular`. They override those that the library passes.

    Warns
    -----
    UserWarning
        If the block ends and nothing has called `pm.sample`.

    Examples
    --------
    >>> with use_circular(target_ess=4000):
    ...     idata = bambi_model.fit()
    """
    _refuse_unknown("use_circular", options, [*_OURS, "backend"])
    with _lock:
        _blocks.append(block := _Block(options))
        _SAMPLE.__signature__ = _SIGNATURE
        _SAMPLE.__kwdefaults__ = _DEFAULTS | {"_instead": _sample}
        _SAMPLE.__code__ = _other_body.__code__
    try:
        yield
    finally:
        with _lock:
            _blocks.remove(block)
            if not _blocks:
                _SAMPLE.__code__ = _BODY
                _SAMPLE.__kwdefaults__ = _DEFAULTS
                del _SAMPLE.__signature__
    if not block.has_run:
        warn(
            "Nothing called `pm.sample` inside this use_circular() block, so no result of it comes "
            "from sample_circular. If a library called nutpie or NumPyro itself, choose PyMC's "
            "sampler there, or pass its PyMC model to sample_circular."
        )


def _other_body(*positional: Any, _instead: Callable[..., Any], **keywords: Any) -> Any:
    """It runs among PyMC's globals, so it can name nothing of this module."""
    return _instead(*positional, **keywords)


def _sample(*positional: Any, **keywords: Any) -> Any:
    with _lock:
        own = [block for block in _blocks if block.thread == threading.get_ident()] or _blocks
        for block in own:
            block.has_run = True
        options = own[-1].options if own else {}
    _SIGNATURE.bind(*positional, **keywords)
    _refuse_unknown("sample", keywords, [*_OURS, *_keywords_of_pymc()])
    keywords |= dict(zip(["draws"], positional, strict=False))
    keywords["target_accept"] = arguments.take_target_accept(
        keywords.get("target_accept"), keywords
    )
    dropped = {"tune", *(["draws"] if options.get("target_ess") else [])}
    shared = {*_OURS, *arguments.REFUSED} - dropped
    if arguments.take_backend(keywords) == NUMBA:
        options = {"backend": NUMBA} | options
    return sample_circular(**{k: v for k, v in keywords.items() if k in shared} | options)


def _keywords_of_pymc() -> list[str]:
    """On either line. `pm.sample` hands those that it does not know to the step methods."""
    methods = registered_step_methods()
    names = [*_SIGNATURE.parameters, *arguments.IGNORED, *arguments.REFUSED]
    names += [method.name for method in methods if hasattr(method, "name")]
    return names + [
        name for method in (BaseHMC, *methods) for name in inspect.signature(method).parameters
    ]


def _refuse_unknown(function: str, keywords: Mapping[str, Any], known: list[str]) -> None:
    for name in (name for name in keywords if name not in known):
        raise TypeError(
            f"{function}() got an unexpected keyword argument {name!r}.{suggestion(name, known)}"
        )
