"""The log posterior at thousands of alphas at once, roughly: the sampler's guide."""
