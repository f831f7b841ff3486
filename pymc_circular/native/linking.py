"""C functions whose arithmetic is the same whether compiled just now or loaded from disk.

Numba optimises each callee again inside its caller, where fast maths may reorder a sum anew. At
run time a call goes to whichever copy the process met first, so the last bits of a result, and with
them the draws for a seed, would depend on what was already cached.
"""

import copy
import warnings
from collections.abc import Callable
from typing import Any

from llvmlite.binding import Linkage
from numba.core.ccallback import CFunc
from numba.core.compiler import Compiler

from pymc_circular._internals import missing_hook_message, private_hooks_of
from pymc_circular.native.caching import ForgivingCache


def self_contained(
    function: Callable[..., None], signature: Any, cache: bool, **options: Any
) -> Any:
    """Compile a `numba.cfunc` that calls only its own copies of the functions it links in."""
    with private_hooks_of("Numba"):
        types = signature.args, signature.return_type
        compiled: Any = CFunc(function, types, {}, options, pipeline_class=_PrivateCallees)
        if cache:
            compiled._cache = ForgivingCache(function)
        compiled.compile()
        return compiled


class _PrivateCallees(Compiler):
    def compile_extra(self, function: Callable[..., None]) -> Any:
        library = self.state.targetctx.codegen().create_library(function.__qualname__)
        # Numba has no public hook between optimising and linking. Without this one we can still
        # sample, and only the replay of a seed across caches is at risk.
        if optimise := getattr(library, "_optimize_final_module", None):

            def hide_and_optimise() -> None:
                # In this order, calls need not pass the many fields that their callees never read.
                for callee in library.get_defined_functions():
                    if callee.linkage == Linkage.linkonce_odr:
                        callee.linkage = Linkage.internal
                optimise()

            library._optimize_final_module = hide_and_optimise
            library.enable_object_caching()
            self.state.library = library
        else:
            warnings.warn(missing_hook_message("Numba", "_optimize_final_module"), stacklevel=1)
        return super().compile_extra(function)


class OnlyLinked(Compiler):
    """For a helper that is only ever linked into others, which optimise it and make its code.

    Numba would do both again at each level of calls, which is a third of the time to compile.
    """

    def compile_extra(self, function: Callable[..., None]) -> Any:
        context = self.state.targetctx = copy.copy(self.state.targetctx)
        library = context.codegen().create_library(function.__qualname__)
        hooks = "_optimize_final_module", "_finalize_final_module", "_finalized"
        if all(hasattr(library, name) for name in hooks):
            library._optimize_final_module = lambda: None
            library._finalize_final_module = lambda: setattr(library, "_finalized", True)
            # Numba files the helper under this, which must be a built-in function of its own.
            context.get_executable = lambda *_: object().__dir__
            self.state.library = library
        return super().compile_extra(function)
