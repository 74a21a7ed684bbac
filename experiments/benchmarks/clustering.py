"""MLDC on a large random model."""

import numpy as np

import sdcjax
from sdcjax.formats.arrays import from_arrays

from .rows import Row, figure, timed
from .subject import PROTOTYPES, STREAMS
from .timing import measure

COMPONENTS, FEATURES = 16, 39


def run(quick: bool) -> list[Row]:
    states, rng = 100 if quick else 4800, np.random.default_rng(0)
    shape = states, COMPONENTS, FEATURES
    means = rng.normal(size=(states, 1, FEATURES)) + 0.5 * rng.normal(size=shape)
    weights, variances = rng.gamma(2, size=shape[:2]), rng.lognormal(-1, 0.4, shape)
    model = from_arrays(weights, means, variances, np.full(states, 0.6))
    streams = tuple(tuple(range(first, FEATURES, STREAMS)) for first in range(STREAMS))
    timing = measure(lambda: sdcjax.mldc(model, None, streams, PROTOTYPES), repeats=1)
    work = f"MLDC, {states * COMPONENTS:,} random Gaussians, {STREAMS} × {PROTOTYPES}"
    first = timing.seconds + timing.compile_seconds
    return [
        timed(work, "steady state", timing),
        figure(work, "with compiling", first, "s", "≤ 20"),
    ]
