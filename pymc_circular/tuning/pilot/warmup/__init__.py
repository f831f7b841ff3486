"""Tune a sampler in one region: its metric, its step size and any transport map."""
