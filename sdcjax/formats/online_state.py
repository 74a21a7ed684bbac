"""The state of online adaptation, saved so that a later run can go on from it."""

import hashlib

import jax.numpy as jnp
import numpy as np

from sdcjax.adaptation import Evidence, OnlineState
from sdcjax.emissions.model import HMM, Mixtures, expand
from sdcjax.errors import InputError
from sdcjax.files import PathLike
from sdcjax.formats import acoustic
from sdcjax.formats.archive import read_archive, require, write_archive

_KIND, _VERSION = "online state", 1
_MEMORY = "frames", "evidence_frames", "evidence_mean", "evidence_variance"


def save_online_state(path: PathLike, state: OnlineState, origin: HMM | None = None) -> None:
    """Writes `state` atomically. `origin` is the model that the adaptation started from."""
    memory = dict(zip(_MEMORY, map(np.asarray, (state.frames, *state.evidence)), strict=True))
    header = {"origin": None if origin is None else _fingerprint(origin)}
    write_archive(path, _KIND, _VERSION, header, acoustic.encode(state.model) | memory)


def load_online_state(path: PathLike, origin: HMM | None = None) -> OnlineState:
    """Reads a state. `origin`, if given, must be where the state started or where it got to."""
    with read_archive(path, _KIND, _VERSION) as (header, arrays):
        model, started_from = acoustic.decode(arrays), header["origin"]
        require(isinstance(model.emissions, Mixtures), "its model is not a CDHMM")
        for name, like in zip(_MEMORY, (model.emissions[0], *model.emissions), strict=True):
            array = arrays[name]
            require(array.shape == like.shape, f"{name} has shape {array.shape}, not {like.shape}")
            require(array.dtype == np.float32, f"{name} is not float32")
            require(np.isfinite(array).all(), f"{name} holds NaN or infinite values")
            require(name == "evidence_mean" or array.min() >= 0, f"{name} holds negative values")
        frames, *evidence = (jnp.asarray(arrays[name]) for name in _MEMORY)
    if origin is not None and _fingerprint(origin) not in (started_from, _fingerprint(model)):
        raise InputError(f"{path}: this state belongs to another model")
    return OnlineState(model, frames, Evidence(*evidence))


def _fingerprint(model: HMM) -> str:
    """The same for the same Gaussians, however many spare components lie among them."""
    arrays = acoustic.encode(expand(model))
    names = "log_weights", "means", "variances", "self_loop"
    return hashlib.sha256(b"".join(arrays[name].tobytes() for name in names)).hexdigest()
