"""An acoustic model as stored arrays: masked components take no room, and links the least."""

import math

import jax
import numpy as np

from sdcjax.emissions.model import HMM, Emissions, Mixtures, SubspaceMixtures
from sdcjax.features.transforms import narrowest
from sdcjax.formats import network, packed
from sdcjax.formats.archive import MAX_BYTES, Arrays, require
from sdcjax.recognition import Recognizer


def acoustic_bytes(model: HMM | Recognizer) -> int:
    """The bytes that the Gaussians or codebooks, the links and the weights take in a model file.

    Given a recogniser, its feature transform and its network count too.
    """
    if isinstance(model, Recognizer):
        transform = 0 if model.transform is None else narrowest(model.transform).nbytes
        weights = {} if model.network is None else network.encode(model.network)
        return acoustic_bytes(model.model) + transform + sum(a.nbytes for a in weights.values())
    return sum(array.nbytes for array in _encode_emissions(model.emissions).values())


def encode(model: HMM) -> Arrays:
    return {
        "self_loop": np.asarray(model.self_loop, np.float32),
        **_encode_emissions(model.emissions),
    }


def decode(arrays: Arrays) -> HMM:
    """The inverse of `encode`. Raises `InputError` unless the arrays make a valid model."""
    states, components, width = (int(size) for size in arrays["shape"])
    require(min(states, components, width) > 0, "it has no Gaussians")
    require(8 * states * components * width <= MAX_BYTES, f"it expands past {MAX_BYTES:,} bytes")
    require(
        arrays["live"].shape == (math.ceil(states * components / 8),), "live has the wrong size"
    )
    flags = np.unpackbits(arrays["live"], count=states * components)
    live = flags.astype(bool).reshape(states, components)
    require(live.any(axis=1).all(), "a state has no Gaussians")
    gaussians = int(live.sum())
    if "bits" in arrays:
        arrays = arrays | packed.decode(arrays, gaussians, width)

    def floats(name: str, *shape: int) -> np.ndarray:
        array = arrays[name]
        require(array.shape == shape, f"{name} has shape {array.shape}, not {shape}")
        require(array.dtype == np.float32, f"{name} is not float32")
        require(np.isfinite(array).all(), f"{name} holds NaN or infinite values")
        return array

    def spread(rows: np.ndarray, fill: float) -> np.ndarray:
        full = np.full((states, components, *rows.shape[1:]), fill, rows.dtype)
        full[live] = rows
        return full

    rows = len(arrays["means"]) if "links" in arrays else gaussians
    means, variances = floats("means", rows, width), floats("variances", rows, width)
    require((variances > 0).all(), "a variance is not positive")
    log_weights = spread(floats("log_weights", gaussians), -np.inf)
    self_loop = floats("self_loop", states)
    require(((self_loop >= 0) & (self_loop <= 1)).all(), "a self-loop is no probability")
    emissions: tuple[np.ndarray, ...]
    if "links" in arrays:
        links, stream_of = arrays["links"], arrays["stream_of"]
        require(links.dtype.kind == stream_of.dtype.kind == "u", "links must be unsigned integers")
        require(links.ndim == 2 and len(links) == gaussians, "links has the wrong shape")
        require(links.max() < rows, f"a link is out of range for {rows} prototypes")
        streams = np.arange(links.shape[1])
        require(
            stream_of.shape == (width,) and np.array_equal(np.unique(stream_of), streams),
            "the streams do not divide the features among them",
        )
        links, stream_of = spread(links, 0).astype(np.int32), stream_of.astype(np.int32)
        emissions = log_weights, means, variances, links, stream_of
    else:
        emissions = log_weights, spread(means, 0), spread(variances, 1)
    kind = SubspaceMixtures if "links" in arrays else Mixtures
    return HMM(kind(*jax.device_put(emissions)), jax.device_put(self_loop))


def _encode_emissions(emissions: Emissions) -> Arrays:
    require(
        isinstance(emissions, Mixtures | SubspaceMixtures),
        f"a model file holds Mixtures or SubspaceMixtures, not {type(emissions).__name__}; store "
        "emissions of your own yourself, and put them back with dataclasses.replace",
    )
    _check_shapes(emissions := jax.device_get(emissions))
    live = ~np.isneginf(emissions.log_weights)
    rows = live if isinstance(emissions, Mixtures) else slice(None)
    arrays: Arrays = {
        "shape": np.array([*live.shape, emissions.means.shape[-1]], np.int32),
        "live": np.packbits(live),
        "log_weights": np.asarray(emissions.log_weights[live], np.float32),
        "means": np.asarray(emissions.means[rows], np.float32),
        "variances": np.asarray(emissions.variances[rows], np.float32),
    }
    if isinstance(emissions, SubspaceMixtures):
        arrays["links"] = _narrow(np.asarray(emissions.links[live]))
        arrays["stream_of"] = _narrow(np.asarray(emissions.stream_of))
    tight = packed.encode(emissions)
    if tight is None:
        return arrays
    # In a tiny model the grids' ends take more room than packing saves.
    return min(arrays, arrays | tight, key=lambda each: sum(a.nbytes for a in each.values()))


def _check_shapes(emissions: Emissions) -> None:
    weights, means, variances, *tying = map(np.shape, emissions)
    fits = len(weights) == 2 and means == variances
    if isinstance(emissions, SubspaceMixtures):
        fits = fits and len(means) == 2 and tying[0][:-1] == weights and tying[1] == means[1:]
        integers = (np.asarray(indices).dtype.kind in "iu" for indices in emissions[3:])
        require(all(integers), "a model file needs links and stream_of to be integers")
    else:
        fits = fits and means[:-1] == weights
    shapes = zip(emissions._fields, map(np.shape, emissions), strict=True)
    require(
        fits,
        "a model file holds diagonal Gaussians by state and component, not the shapes "
        + ", ".join(f"{name} {shape}" for name, shape in shapes),
    )


def _narrow(indices: np.ndarray) -> np.ndarray:
    return indices.astype(np.result_type(*map(np.min_scalar_type, (indices.min(), indices.max()))))
