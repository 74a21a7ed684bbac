"""The studies and the benchmark. Run one with `python -m experiments.NAME --help`."""
