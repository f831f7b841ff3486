"""The algorithms: one Markov update a file, each coupled by shared random numbers."""
