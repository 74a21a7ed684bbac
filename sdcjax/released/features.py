"""Lets a model of an earlier release hear the features of today's `corpus.front_end`.

That front end has c0 where such a model has the log energy. A program may hand the model bare
`example.features`, so each of those arrays is traced to its example for as long as it lives.
"""

import weakref
from typing import Any

import numpy as np

_examples: dict[int, Any] = {}


def traced(features: np.ndarray, example: Any) -> np.ndarray:
    """`features`, noted as those of `example`."""
    _examples[id(features)] = example
    weakref.finalize(features, _examples.pop, id(features), None).atexit = False
    return features


def heard_by(features: Any, front_end: Any) -> Any:
    """`features`, or those of the same example as `Example.heard_by` gives them."""
    if (example := _examples.get(id(features))) is None:
        return features
    return features if (other := example.heard_by(front_end)) is example else other.features
