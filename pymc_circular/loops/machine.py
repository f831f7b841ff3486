"""Turn a program into machine code for this processor."""

import ctypes
import functools

import numpy as np
from llvmlite import binding as llvm

from pymc_circular.loops.emission import ENTRY, Program
from pymc_circular.loops.fusion import ALIGNMENT
from pymc_circular.loops.symbols import address_of

_Signature = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)
_OPTIMISATION = 2  # the first level that uses vector instructions
_KEPT = 32  # compiled programs: a few models' worth, so that memory stays flat over many


class MachineCode:
    """It lasts as long as this object. Calling `ctypes` releases the GIL."""

    def __init__(self, text: str) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            cpu=llvm.get_host_cpu_name(), features=_features(), opt=_OPTIMISATION, jit=True
        )
        self._context = llvm.create_context()  # of its own, since a shared one never frees
        module = llvm.parse_assembly(text, self._context)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        for function in module.functions:
            if function.name.startswith("scipy."):
                llvm.add_symbol(function.name, address_of(function.name))
        options = llvm.create_pipeline_tuning_options(speed_level=_OPTIMISATION)
        options.loop_vectorization = options.loop_interleaving = True
        passes = llvm.create_pass_builder(machine, options)
        passes.getModulePassManager().run(module, passes)
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address(ENTRY)
        self.ctypes = _Signature(self.address)

    def __del__(self) -> None:
        if engine := vars(self).get("_engine"):
            engine.close()  # before the context, which its module lives in


def _features() -> str:
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # on some systems the processor's name must do
        return ""


machine_code = functools.lru_cache(_KEPT)(MachineCode)


def new_context(program: Program) -> np.ndarray:
    """For one caller at a time. It is valid while the program's data are alive."""
    words = ALIGNMENT // 8
    room = np.empty(program.context_bytes // 8 + 2 * words, dtype=np.int64)
    context = room[-room.ctypes.data % ALIGNMENT // 8 :]
    context[: len(program.data)] = [data.ctypes.data for data in program.data]
    return context
