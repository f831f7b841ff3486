"""Applies a schedule of kernels to a chain, and holds the parts that kernels are made of."""
