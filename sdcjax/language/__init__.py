"""Lexicons, language models and the graphs built from them."""

from sdcjax import _modules

__getattr__ = _modules.on_demand(__name__, __path__)
