"""Read a latent Gaussian field from a model's graph, and build its Gaussian approximation."""
