"""Viterbi beam search in plain JAX: a `lax.scan` over a fixed number of tokens."""

from sdcjax.recognition.scan_search.tables import SearchTables, make_search
from sdcjax.recognition.scan_search.whole import beam_search

__all__ = ["SearchTables", "beam_search", "make_search"]
