"""Arithmetic on arrays of fixed shape, compiled to fused loops that allocate nothing.

Nothing here knows of PyTensor or of MCMC.
"""
