"""A model of plain arrays in a file: an HMM, and perhaps its graph or its classes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sdcjax.emissions.model import HMM, Emissions, Mixtures, SubspaceMixtures
from sdcjax.emissions.scoring import count_states
from sdcjax.errors import InputError
from sdcjax.estimation.sequences.model import Classes, SequenceModel, as_labels, checked_model
from sdcjax.files import PathLike
from sdcjax.formats import acoustic
from sdcjax.formats.archive import Arrays, read_archive, require, write_archive
from sdcjax.hmm import Graph

KIND, _VERSION = "hmm", 2
_INDICES = "links", "stream_of", "states", "jump_from", "jump_to"
_GRAPH = {
    "nodes": ("states",),
    "node_weights": ("initial", "final", "advance"),
    "jumps": ("jump_from", "jump_to"),
    "jump_weights": ("jump",),
}
"""A graph's fields, stacked in few members: in a small file, each costs more than its numbers."""


def save_hmm(path: PathLike, model: Any) -> None:
    """Writes an `HMM`, a `SequenceModel` or `Classes` atomically as an `.npz`.

    The Gaussians take `acoustic_bytes` before compression, packed if `pack` has rounded them, and
    come back to the last bit. `save_model` is for a recogniser of speech.
    """
    try:
        header, arrays = _encode(model)
    except InputError as error:
        raise InputError(f"{path}: the model is not saved, since {error}") from error
    write_archive(path, KIND, _VERSION, header, arrays)


def load_hmm(path: PathLike) -> Any:
    """What `save_hmm` wrote."""
    with read_archive(path, KIND, _VERSION) as (header, arrays):
        if "shape" in arrays:
            hmm = jax.device_get(acoustic.decode(arrays))
            arrays = {n: x for n, x in arrays.items() if n in _GRAPH} | hmm.emissions._asdict()
            arrays["self_loop"] = hmm.self_loop
        for name in _GRAPH if "nodes" in arrays else ():
            require(len(stacked := arrays.pop(name)) == len(_GRAPH[name]), f"{name} is misshapen")
            arrays |= zip(_GRAPH[name], stacked, strict=True)
        return _decode(arrays, header.get("labels"))


def _encode(model: Any) -> tuple[dict[str, Any], Arrays]:
    whole = None if isinstance(model, HMM) else checked_model(model)
    hmm = whole.hmm if whole else model
    require(
        isinstance(hmm.emissions, Emissions), "its emissions are no Mixtures or SubspaceMixtures"
    )
    labels = list(whole.labels) if isinstance(whole, Classes) else None
    graph = whole and (whole.graphs if isinstance(whole, Classes) else whole.graph)
    arrays = {n: np.asarray(x) for n, x in hmm.emissions._asdict().items()}
    arrays["self_loop"] = np.asarray(hmm.self_loop)
    fields = {n: np.asarray(x) for n, x in graph._asdict().items()} if graph else {}
    _decode(arrays | fields, labels)
    # float64 and states without Gaussians have no place in a model file's layout, and stay whole.
    narrow = jnp.result_type(*hmm.emissions[:3], hmm.self_loop, np.float32) == np.float32
    if narrow and np.isfinite(arrays["log_weights"].max(axis=1, initial=-np.inf)).all():
        arrays = acoustic.encode(hmm)
    if graph:
        arrays |= {name: np.stack([fields[n] for n in parts]) for name, parts in _GRAPH.items()}
    return {"labels": labels} if labels else {}, arrays


def _decode(arrays: Arrays, labels: Any) -> Classes | SequenceModel | HMM:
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
    classes = () if labels is None else (len(labels := tuple(as_labels(labels))),)
    nodes, jumps = graph.states.shape[-1], graph.jump.shape[-1]
    shapes = 4 * [(*classes, nodes)] + 3 * [(*classes, jumps)]
    require([field.shape for field in graph] == shapes, "the graph's arrays differ in size")
    below("states", states)
    below("jump_from", nodes)
    below("jump_to", nodes)
    if labels is None:
        return SequenceModel(hmm, graph)
    require(len(set(labels)) == len(labels) > 0, "its labels are not all different")
    return Classes(hmm, graph, labels)
