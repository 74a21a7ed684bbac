"""Utterances with their features, which wait in a cache on disk until they are asked for."""

import concurrent.futures
import dataclasses
import functools
import hashlib
import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from sdcjax.corpus import _cache
from sdcjax.corpus._matrices import holds_features, read_matrix
from sdcjax.corpus.audio import read_audio, read_sample_rate
from sdcjax.corpus.distortion import Distortion
from sdcjax.corpus.utterance import PhoneLabel, Utterance
from sdcjax.errors import InputError
from sdcjax.features.frontend import FrontEnd, compute_features, finish_cepstra
from sdcjax.files import PathLike, cache_dir
from sdcjax.progress import progress
from sdcjax.text import read_bytes, split_words

_log = logging.getLogger(__name__)

# Raise this whenever the same audio and settings would give other features.
_CACHE_VERSION = 1
_THREADS = 2


@dataclasses.dataclass(frozen=True, eq=False)
class Example:
    """An utterance ready for training or recognition. Made by `load_examples` or `from_array`."""

    id: str
    speaker: str
    words: tuple[str, ...]
    num_frames: int
    _source: Path | np.ndarray = dataclasses.field(repr=False)
    _features_key: str = dataclasses.field(repr=False)
    frames_per_second: float = 100
    phones: tuple[PhoneLabel, ...] | None = None

    @classmethod
    def from_array(
        cls,
        id: str,
        speaker: str,
        words: Sequence[str] | str,
        features: ArrayLike,
        frames_per_second: float = 100,
    ) -> "Example":
        """An example whose features, of shape [frames, features], stay in memory."""
        array = np.array(features, np.float32, order="C")
        if array.ndim != 2 or not np.isfinite(array).all():
            raise InputError(
                f"{id}: features must be finite numbers of shape [frames, features]; "
                + ("some are NaN or infinite" if array.ndim == 2 else f"got {list(array.shape)}")
            )
        array.flags.writeable = False
        words = split_words(words) if isinstance(words, str) else tuple(words)
        return cls(id, speaker, words, len(array), array, _array_key(array), frames_per_second)

    def with_features(self, features: ArrayLike) -> "Example":
        """The same utterance with other features, held in memory."""
        new = self.from_array(self.id, self.speaker, self.words, features, self.frames_per_second)
        return dataclasses.replace(new, phones=self.phones)

    @property
    def features(self) -> Float[np.ndarray, "frames features"]:
        """Read anew at each use, so that memory does not grow with the corpus."""
        if isinstance(self._source, np.ndarray):
            return self._source
        try:
            return _cache.read(self._source)
        except (OSError, ValueError) as error:
            raise InputError(
                f"{self._source}: the cached features of {self.id} were removed or damaged "
                "while in use; run again"
            ) from error

    @property
    def seconds(self) -> float:
        return self.num_frames / self.frames_per_second

    @property
    def key(self) -> str:
        """A hash of the audio, the feature settings and the words."""
        return _hash(self._features_key, tuple(self.words))


def read_features(path: PathLike, front_end: FrontEnd) -> Float[np.ndarray, "frames features"]:
    """The features of one audio or feature file. The cache is not used."""
    utterance = Utterance(id=Path(path).stem, speaker="", words=(), path=Path(path))
    features = _features(utterance, front_end, None)
    for warning in _bandwidth_warnings([utterance], front_end):
        _log.warning("%s", warning)
    return features


def load_examples(
    utterances: Iterable[Utterance],
    front_end: FrontEnd,
    strict: bool = False,
    distort: Distortion | None = None,
) -> list[Example]:
    """Computes the features that the cache lacks, and returns the examples in the order given.

    An utterance that cannot be read is skipped with a warning that names it. It is an
    `InputError` if `strict`, or if none can be read.
    """
    examples, failures, warnings = _load_all(list(utterances), front_end, distort)
    if failures and (strict or not examples):
        others = f" ({len(failures) - 1} more cannot be read either)" if len(failures) > 1 else ""
        raise InputError(failures[0] + others)
    for failure in failures:
        _log.warning("Skipping %s", failure)
    for warning in warnings:
        _log.warning("%s", warning)
    return examples


def _load_all(
    utterances: Sequence[Utterance], front_end: FrontEnd, distort: Distortion | None
) -> tuple[list[Example], list[str], list[str]]:
    """The examples that can be read, why each of the others cannot, and any warnings."""
    folder = cache_dir("features")

    def attempt(utterance: Utterance) -> Example | str:
        try:
            key, features = _key_and_features(utterance, front_end, distort)
            num_frames = _cached_frames(path := folder / key[:2] / f"{key}.npy", front_end)
            if not num_frames and features is None:
                features = _features(utterance, front_end, distort)
        except InputError as error:
            return f"utterance {utterance.id}: {error}"
        if not num_frames and features is not None:
            # Outside the `try`: a full disk is not the utterance's fault, and must stop the run.
            _cache.write(path, features)
            num_frames = len(features)
        labels = utterance.id, utterance.speaker, tuple(utterance.words)
        return Example(
            *labels, num_frames, path, key, front_end.frames_per_second, utterance.phones
        )

    pool = concurrent.futures.ThreadPoolExecutor(_THREADS)
    try:
        results = list(progress(pool.map(attempt, utterances), "Features", len(utterances)))
    finally:
        pool.shutdown(cancel_futures=True)
    readable = [u for u, r in zip(utterances, results, strict=True) if isinstance(r, Example)]
    return (
        [result for result in results if isinstance(result, Example)],
        [result for result in results if isinstance(result, str)],
        _bandwidth_warnings(readable, front_end),
    )


def _key_and_features(
    utterance: Utterance, front_end: FrontEnd, distort: Distortion | None
) -> tuple[str, np.ndarray | None]:
    """The cache key, and the features if they had to be read to find it."""
    path = Path(utterance.path)
    if holds_features(path, utterance.offset):  # One matrix is cheaper to hash than its archive.
        features = _features(utterance, front_end, distort)
        return _array_key(features), features
    read_bytes(path, limit=0)
    status = path.stat()
    content = _file_hash(path.absolute(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return _hash(_CACHE_VERSION, content, utterance.start, utterance.end, front_end, distort), None


def _features(utterance: Utterance, front_end: FrontEnd, distort: Distortion | None) -> np.ndarray:
    path = Path(utterance.path)
    if holds_features(path, utterance.offset):
        if distort is not None:
            raise InputError(f"{path}: holds features, and only audio can be distorted")
        return _ready_made_features(utterance, front_end)
    if front_end.kind == "precomputed":
        raise InputError(
            f"{path}: expected a file of {front_end.dimension} ready-made features a frame "
            "(.npy, .htk or .mfc), not audio"
        )
    samples = read_audio(path, front_end.sample_rate, utterance.start, utterance.end)
    if distort is not None and len(samples):
        samples = distort(samples, front_end.sample_rate)
    with np.errstate(over="ignore", invalid="ignore"):
        features = compute_features(samples, front_end)
    if not len(features):
        raise InputError(
            f"{path}: {1000 * len(samples) / front_end.sample_rate:.1f} ms of audio is shorter "
            f"than one frame of {1000 * front_end.window_seconds:g} ms"
        )
    if not np.isfinite(features).all():
        raise InputError(f"{path}: its samples are far outside the range of audio")
    return features


def _ready_made_features(utterance: Utterance, front_end: FrontEnd) -> np.ndarray:
    path, rate = Path(utterance.path), front_end.frames_per_second
    statics = front_end.dimension // 3
    width = front_end.dimension if front_end.kind == "precomputed" else statics
    matrix = read_matrix(path, utterance.offset, width)
    last = None if utterance.end is None else round(utterance.end * rate)
    values = matrix.values[round(utterance.start * rate) : last]
    if not len(values):
        raise InputError(f"{path}: has no frames from {utterance.start:g} s on")
    if front_end.kind == "sphinx" and matrix.format != "htk" and values.shape[1] == statics:
        return finish_cepstra(values, front_end)
    if front_end.kind != "precomputed" and matrix.format in ("htk", "sphinx"):
        raise InputError(
            f"{path}: holds {matrix.format} features, but the model was trained on "
            f"{front_end.kind} features; give it the audio"
        )
    if values.shape[1] != front_end.dimension:
        raise InputError(
            f"{path}: has {values.shape[1]} features a frame, not {front_end.dimension}"
        )
    return values


def _bandwidth_warnings(utterances: Sequence[Utterance], front_end: FrontEnd) -> list[str]:
    """One warning for each sample rate that leaves the upper filters empty."""
    paths = dict.fromkeys(u.path for u in utterances if not holds_features(Path(u.path), u.offset))
    narrow: dict[int, list[Path]] = {}
    for path in paths:
        if (rate := read_sample_rate(path)) < 2 * front_end.high_hz:
            narrow.setdefault(rate, []).append(path)
    return [
        f"{files[0]}{f' and {len(files) - 1} more files' if len(files) > 1 else ''}: sampled at "
        f"{rate} Hz, so the bandwidth ends at {rate / 2:g} Hz, but the features reach "
        f"{front_end.high_hz:g} Hz. Expect more errors, or train a model at this rate."
        for rate, files in narrow.items()
    ]


def _cached_frames(path: Path, front_end: FrontEnd) -> int:
    """The frames in a cache entry; 0 if it is absent or damaged."""
    try:
        shape = _cache.shape(path)
    except (OSError, ValueError):
        return 0
    return shape[0] if shape[1:] == (front_end.dimension,) else 0


@functools.lru_cache(maxsize=256)
def _file_hash(path: Path, *version: int) -> str:
    """Remembered while the file's `version` holds, as many segments share a long recording."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _array_key(array: np.ndarray) -> str:
    return _hash(array.shape, hashlib.sha256(array.tobytes()).hexdigest())


def _hash(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:32]
