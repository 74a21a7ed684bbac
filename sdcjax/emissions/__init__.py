"""Gaussian mixtures, subspace codebooks, their statistics and their updates. Pure JAX."""
