"""The parts of `python -m experiments.benchmark`. Each has a `run(quick)` that gives rows."""
