"""Subspace distribution clustering HMMs in JAX. docs/api.md is the guide to these names."""

import lazy_loader

from sdcjax import _modules

# A command imports only what it uses, and can catch Ctrl-C before JAX starts to load.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = sorted(set(_names) - _modules.submodules(__path__))
