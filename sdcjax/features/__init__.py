"""From samples to feature vectors: cepstra, mean subtraction and deltas."""

from sdcjax import _modules
from sdcjax.features.frontend import FrontEnd, compute_features, finish_cepstra, sphinx_front_end

__all__ = ["FrontEnd", "compute_features", "finish_cepstra", "sphinx_front_end"]

__getattr__ = _modules.on_demand(__name__, __path__)
