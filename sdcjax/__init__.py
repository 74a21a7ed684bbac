"""Subspace distribution clustering HMMs in JAX."""
