"""Gaussian mixtures, subspace codebooks, their statistics and their updates. Pure JAX."""

from sdcjax import _modules

__getattr__ = _modules.on_demand(__name__, __path__)
