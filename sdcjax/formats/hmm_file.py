"""A model of plain arrays in a file: an HMM, and perhaps its graph, to the last bit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sdcjax.emissions.model import HMM, Emissions, Mixtures, SubspaceMixtures
from sdcjax.emissions.scoring import count_states
from sdcjax.errors import InputError
from sdcjax.estimation.sequences.model import SequenceModel
from sdcjax.files import PathLike
from sdcjax.formats.archive import Arrays, read_archive, require, write_archive
from sdcjax.hmm import Graph

_KIND, _VERSION = "hmm", 1
_INDICES = "links", "stream_of", "states", "jump_from", "jump_to"


def save_hmm(path: PathLike, model: SequenceModel | HMM) -> None:
    """Writes `model` atomically as an `.npz`. `save_model` is for a recogniser of speech."""
    pair = isinstance(model, tuple) and len(model) == 2 and isinstance(model[1], Graph)
    hmm: Any = model[0] if pair else model
    if not (isinstance(hmm, HMM) and isinstance(hmm.emissions, Emissions)):
        raise InputError(
            f"{path}: save_hmm takes a SequenceModel or an HMM, with Mixtures or SubspaceMixtures"
        )
    fields = hmm.emissions._asdict() | {"self_loop": hmm.self_loop}
    fields |= model[1]._asdict() if pair else {}  # type: ignore[union-attr]
    arrays = {name: np.asarray(field) for name, field in fields.items()}
    try:
        _decode(arrays)
    except InputError as error:
        raise InputError(f"{path}: the model is not saved, since {error}") from error
    write_archive(path, _KIND, _VERSION, {}, arrays)


def load_hmm(path: PathLike) -> Any:
    """The `SequenceModel` or `HMM` that `save_hmm` wrote."""
    with read_archive(path, _KIND, _VERSION) as (_, arrays):
        return _decode(arrays)


def _decode(arrays: Arrays) -> SequenceModel | HMM:
    for name, array in arrays.items():
        require(
            array.dtype.kind in ("iu" if name in _INDICES else "fiu"), f"{name} is {array.dtype}"
        )
        require(not np.isnan(array).any(), f"{name} holds NaN")

    def below(name: str, limit: int) -> None:
        require(np.all((arrays[name] >= 0) & (arrays[name] < limit)), f"{name} is out of range")

    kind: Any = SubspaceMixtures if "links" in arrays else Mixtures
    emissions, self_loop = kind(*(arrays[name] for name in kind._fields)), arrays["self_loop"]
    states = count_states(emissions, np.zeros((0, *emissions.means.shape[-1:])))
    require(self_loop.shape == (states,), f"self_loop does not have {states} entries")
    require(np.all((self_loop >= 0) & (self_loop <= 1)), "self_loop is out of range")
    require(np.isfinite(emissions.means).all(), "a mean is infinite")
    require(np.all(emissions.variances > 0), "a variance is not positive")
    if isinstance(emissions, SubspaceMixtures):
        below("links", len(emissions.means))
        below("stream_of", emissions.links.shape[-1])
    hmm = jax.tree.map(jnp.asarray, HMM(emissions, self_loop))  # type: ignore[arg-type]
    if "states" not in arrays:
        return hmm
    graph = Graph(*(arrays[name] for name in Graph._fields))
    shapes = 4 * [(graph.states.size,)] + 3 * [(graph.jump.size,)]
    require([field.shape for field in graph] == shapes, "the graph's arrays differ in size")
    below("states", states)
    below("jump_from", len(graph.states))
    below("jump_to", len(graph.states))
    return SequenceModel(hmm, graph)
