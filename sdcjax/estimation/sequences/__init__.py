"""The everyday calls on lists of arrays: start, fit, score and sample a model with its graph."""
