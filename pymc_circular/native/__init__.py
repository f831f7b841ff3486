"""Numba plumbing, and every private hook of Numba. Nothing here knows of MCMC."""

from pymc_circular._internals import private_hooks_of

with private_hooks_of("Numba"):
    from pymc_circular.native.aside import compile_aside
    from pymc_circular.native.compiling import (
        Entry,
        compiled,
        digest_of,
        seconds_compiling,
        source_digest,
        vectorised,
    )
    from pymc_circular.native.integers import high_product
    from pymc_circular.native.packing import (
        Floats,
        IntMatrix,
        Ints,
        Matrix,
        Packed,
        addresses_of,
        as_matrix,
        as_vector,
        data_address,
        isolated,
        packed_as,
        record_type,
        unpack,
    )
    from pymc_circular.native.pointers import address_of, call

__all__ = [
    "Entry",
    "Floats",
    "IntMatrix",
    "Ints",
    "Matrix",
    "Packed",
    "address_of",
    "addresses_of",
    "as_matrix",
    "as_vector",
    "call",
    "compile_aside",
    "compiled",
    "data_address",
    "digest_of",
    "high_product",
    "isolated",
    "packed_as",
    "record_type",
    "seconds_compiling",
    "source_digest",
    "unpack",
    "vectorised",
]
