"""Numba plumbing, and every private hook of Numba. Nothing here knows of MCMC."""

from pymc_circular._internals import private_hooks_of

with private_hooks_of("Numba"):
    from pymc_circular.native.aside import compile_aside
    from pymc_circular.native.compiling import (
        Entry,
        compiled,
        digest_of,
        is_compiling,
        seconds_compiling,
        source_digest,
        vectorised,
    )
    from pymc_circular.native.integers import high_product
    from pymc_circular.native.lanes import (
        LANES,
        Lanes,
        gather_lanes,
        lane_total,
        lanewise,
        read_lanes,
        write_lanes,
    )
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
    "LANES",
    "Entry",
    "Floats",
    "IntMatrix",
    "Ints",
    "Lanes",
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
    "gather_lanes",
    "high_product",
    "is_compiling",
    "isolated",
    "lane_total",
    "lanewise",
    "packed_as",
    "read_lanes",
    "record_type",
    "seconds_compiling",
    "source_digest",
    "unpack",
    "vectorised",
    "write_lanes",
]
