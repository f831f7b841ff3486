"""PyTensor graphs as machine code that the kernels can call: fused loops, or else Numba."""
