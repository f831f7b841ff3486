"""The pilot for a latent Gaussian field, and the choice between it and the usual one."""
