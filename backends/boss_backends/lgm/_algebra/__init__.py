"""The latent vector, and one file for each structure of its precision."""
