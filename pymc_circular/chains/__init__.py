"""The method itself, which knows nothing of PyMC: coupled updates, and circles made of them."""
