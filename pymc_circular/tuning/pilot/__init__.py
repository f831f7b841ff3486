"""Find the regions, fit the geometry, measure the coupling and choose the length."""
