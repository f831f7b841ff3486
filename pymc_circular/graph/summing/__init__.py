"""Summing discrete variables out of the density, and drawing them afterwards."""
