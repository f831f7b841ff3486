import numpy as np

from pymc_circular.compiler.linked import LinkedFunction
from pymc_circular.loops.array import FLOAT, argument
from pymc_circular.loops.assembling import blank, write
from pymc_circular.loops.emission import emit
from pymc_circular.loops.machine import machine_code, new_context


def program_of(function, shape):
    found = function(argument(int(np.prod(shape))).reshape(shape))
    result = blank((found.size,), FLOAT)
    write(result.reshape(found.shape), found)
    return emit(result.node), found.shape


def evaluate(function, x):
    program, shape = program_of(function, x.shape)
    compiled, size = machine_code(program.text), int(np.prod(shape))
    return LinkedFunction(compiled, size, lambda: new_context(program))(x.ravel()).reshape(shape)
