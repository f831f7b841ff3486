"""Find the posterior's modes, by optimising from widely scattered starts."""
