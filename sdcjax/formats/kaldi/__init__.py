"""Reads Kaldi's GMM models, and those of the Montreal Forced Aligner."""

from sdcjax.formats.kaldi.model import read_kaldi

__all__ = ["read_kaldi"]
