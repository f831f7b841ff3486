"""From a PyMC model to its density: the graph is read, rewritten and given to the compiler."""
