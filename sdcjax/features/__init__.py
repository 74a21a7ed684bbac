"""From samples to feature vectors: cepstra, mean subtraction and deltas."""

from sdcjax.features.frontend import FrontEnd, compute_features, finish_cepstra, sphinx_front_end

__all__ = ["FrontEnd", "compute_features", "finish_cepstra", "sphinx_front_end"]
