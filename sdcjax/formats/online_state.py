"""The state of online adaptation, saved so that a later run can go on from it."""

import hashlib

import jax
import jax.numpy as jnp
import numpy as np

from sdcjax.adaptation import Evidence, Modes, OnlineState
from sdcjax.emissions.model import HMM, Mixtures, expand
from sdcjax.errors import InputError
from sdcjax.files import PathLike
from sdcjax.formats import acoustic
from sdcjax.formats.archive import read_archive, require, write_archive

_KIND, _VERSION = "online state", 1
_MEMORY = "frames", "evidence_frames", "evidence_mean", "evidence_variance"
_MODES = "mode_share", "mode_gap"
"""A file without these has all its frames in one mode."""
_SIGNED = "evidence_mean", "mode_gap"


def save_online_state(path: PathLike, state: OnlineState, origin: HMM | None = None) -> None:
    """Writes `state` atomically. `origin` is the model that the adaptation started from."""
    fields = state.frames, *jax.tree.leaves(state.evidence)
    memory = {n: np.asarray(x, np.float32) for n, x in zip(_MEMORY + _MODES, fields, strict=True)}
    header = {"origin": None if origin is None else _fingerprint(origin)}
    write_archive(path, _KIND, _VERSION, header, acoustic.encode(state.model) | memory)


def load_online_state(path: PathLike, origin: HMM | None = None) -> OnlineState:
    """Reads a state. `origin`, if given, must be where the state started or where it got to."""
    with read_archive(path, _KIND, _VERSION) as (header, arrays):
        model, started_from = acoustic.decode(arrays), header["origin"]
        require(isinstance(model.emissions, Mixtures), "its model is not a CDHMM")
        names = _MEMORY + _MODES * any(name in arrays for name in _MODES)
        weights, means = model.emissions.log_weights, model.emissions.means
        for name, like in zip(
            names, (weights, weights, means, means, weights, means), strict=False
        ):
            array = arrays[name]
            require(array.shape == like.shape, f"{name} has shape {array.shape}, not {like.shape}")
            require(array.dtype == np.float32, f"{name} is not float32")
            require(np.isfinite(array).all(), f"{name} holds NaN or infinite values")
            require(name in _SIGNED or array.min() >= 0, f"{name} holds negative values")
            require(name != "mode_share" or array.max() <= 1, f"{name} holds values above 1")
        frames, count, mean, variance, *modes = (jnp.asarray(arrays[name]) for name in names)
    if origin is not None and _fingerprint(origin) not in (started_from, _fingerprint(model)):
        raise InputError(f"{path}: this state belongs to another model")
    modes = modes or [jnp.zeros_like(count), jnp.zeros_like(mean)]
    return OnlineState(model, frames, Evidence(count, mean, variance, Modes(*modes)))


def _fingerprint(model: HMM) -> str:
    """The same for the same Gaussians, however many spare components lie among them."""
    arrays = acoustic.encode(expand(model))
    names = "log_weights", "means", "variances", "self_loop"
    return hashlib.sha256(b"".join(arrays[name].tobytes() for name in names)).hexdigest()
