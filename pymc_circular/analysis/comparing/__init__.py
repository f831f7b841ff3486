"""Comparing fitted models: by the evidence, and by cross-validation."""
