"""Whole passes over a `Dataset`, which fold a pure step over its batches, in threads."""
