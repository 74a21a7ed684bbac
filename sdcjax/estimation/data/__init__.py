"""Utterances as arrays: checked, held in a `Dataset`, and padded into batches and chunks."""
