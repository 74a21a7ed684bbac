"""The model file, and other toolkits' files."""

from sdcjax import _modules

__getattr__ = _modules.on_demand(__name__, __path__)
