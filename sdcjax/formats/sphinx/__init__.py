"""Continuous CMU Sphinx models, in and out."""

from sdcjax.formats.sphinx.model import read_sphinx, write_sphinx

__all__ = ["read_sphinx", "write_sphinx"]
