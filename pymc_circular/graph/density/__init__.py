"""A PyMC model as a flat state and compiled functions of it."""
