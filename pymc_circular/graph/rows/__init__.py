"""Rewrites that make a density over many rows of data cheaper, and leave its value as it is."""
