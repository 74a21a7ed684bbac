"""Utterances with their features, which wait in a cache on disk until they are asked for."""

import collections
import concurrent.futures
import dataclasses
import hashlib
import logging
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from sdcjax import cache
from sdcjax.corpus import _cache
from sdcjax.corpus._listing import UNKNOWN_SPEAKER
from sdcjax.corpus._matrices import holds_features
from sdcjax.corpus._overlap import content_hash
from sdcjax.corpus._reading import (
    features_of,
    mismatches,
    ready_made_features,
    samples_of,
    with_plain_mean,
)
from sdcjax.corpus.audio import read_seconds
from sdcjax.corpus.distortion import Distortion
from sdcjax.corpus.utterance import PhoneLabel, Utterance
from sdcjax.errors import InputError
from sdcjax.features.frontend import FrontEnd
from sdcjax.features.pauses import long_pauses, speaker_mean
from sdcjax.files import PathLike, cache_dir, expanded
from sdcjax.progress import progress
from sdcjax.text import split_words

_log = logging.getLogger(__name__)

# Raise this whenever the same audio and settings would give other features. It names the cache's
# files and is no part of an example's key, by which stored checkpoints and studies are found.
_CACHE_VERSION = 3
_THREADS = 2


@dataclasses.dataclass(frozen=True, eq=False)
class Example:
    """An utterance ready for training or recognition. Made by `load_examples` or `from_array`."""

    id: str
    speaker: str
    words: tuple[str, ...]
    num_frames: int
    _source: "_Entry | np.ndarray" = dataclasses.field(repr=False)
    _features_key: str = dataclasses.field(repr=False)
    frames_per_second: float = 100
    phones: tuple[PhoneLabel, ...] | None = None
    kept: Bool[np.ndarray, " recorded"] | None = dataclasses.field(default=None, repr=False)
    """If the example is a part of its recording, the frames of that which it has."""
    _origin: str = dataclasses.field(default="", repr=False, metadata={"in_keys": bool})
    _mean: np.ndarray | None = dataclasses.field(
        default=None, repr=False, metadata={"in_keys": bool}
    )
    """Its speaker's, to take from the features in the cache."""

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

    def only(self, frames: Bool[np.ndarray, " frames"]) -> "Example":
        """The same words in some of the frames. The features stay where they are."""
        kept = np.ones(self.num_frames, bool) if self.kept is None else self.kept.copy()
        kept[kept] = frames
        return dataclasses.replace(self, num_frames=int(kept.sum()), kept=kept, phones=None)

    def whole(self) -> "Example":
        """With all the frames that `only` took away."""
        if self.kept is None:
            return self
        return dataclasses.replace(self, num_frames=len(self.kept), kept=None)

    def heard_by(self, front_end: FrontEnd) -> "Example":
        """With the features of a model whose front end differs only in `c0`, as older ones do."""
        source = self._source
        if isinstance(source, np.ndarray) or source.front_end.c0 == front_end.c0:
            return self
        c0, pooled = front_end.c0, front_end.speaker_mean
        if dataclasses.replace(source.front_end, c0=c0, speaker_mean=pooled) != front_end:
            return self
        (other,) = _load_all([source.utterance], front_end, source.distort)[0]
        return dataclasses.replace(self, _source=other._source, _features_key=other._features_key)

    def without_pauses(self, front_end: FrontEnd) -> "Example":
        """Without the inside of long pauses, as it is trained on; whole if it is all pause."""
        if self.kept is not None:
            return self
        skipped = long_pauses(self.features, front_end)
        return self.only(~skipped) if skipped.any() and not skipped.all() else self

    @property
    def features(self) -> Float[np.ndarray, "frames features"]:
        """Read anew at each use, so that memory does not grow with the corpus."""
        source, kept = self._source, ... if self.kept is None else self.kept
        if isinstance(source, np.ndarray):
            return source if self.kept is None else source[kept]
        cached = _cache.read(source.path)
        features = (_restore(source) if cached is None else cached)[kept]
        return features if self._mean is None else features - self._mean

    @property
    def samples(self) -> Float[np.ndarray, " samples"]:
        """The audio of the `whole` example, read again from its file."""
        source = self._source
        if isinstance(source, np.ndarray) or holds_features(source.utterance.path):
            raise InputError(f"{self.id}: has only features, and its audio is needed")
        return samples_of(source.utterance, source.front_end, source.distort)[0]

    @property
    def seconds(self) -> float:
        return self.num_frames / self.frames_per_second

    @property
    def duration(self) -> float | None:
        """The seconds of its audio, which lasts a little longer than its frames, if it has any."""
        source = self._source
        if isinstance(source, np.ndarray) or self.kept is not None:
            return None
        if holds_features((own := source.utterance).path, own.offset):
            return None
        return min(read_seconds(own.path), math.inf if own.end is None else own.end) - own.start

    @property
    def origin(self) -> int:
        """A hash in 64 bits of its sound, under any name, transcript or front end."""
        return int((self._origin or self._features_key)[:16], 16)

    @property
    def key(self) -> str:
        """A hash of the audio, the feature settings and the words."""
        part = [] if self.kept is None else [np.packbits(self.kept).tobytes()]
        return _hash(self._features_key, tuple(self.words), *part)


class _Entry(NamedTuple):
    """A file of the cache, and what it is made from."""

    path: Path
    utterance: Utterance
    front_end: FrontEnd
    distort: Distortion | None


def read_features(path: PathLike, front_end: FrontEnd) -> Float[np.ndarray, "frames features"]:
    """The features of one audio or feature file. The cache is not used."""
    path = expanded(path)
    features, rate = features_of(Utterance(path.stem, "", (), path), front_end, None)
    for warning in mismatches({path: rate}, front_end):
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
    rates: dict[Path, int] = {}
    added: list[int] = []
    pooled, asked = _pooled(utterances, front_end), front_end
    uncentred = dataclasses.replace(front_end, subtract_mean=False, speaker_mean=False)

    def attempt(utterance: Utterance) -> Example | str:
        front_end = uncentred if utterance in pooled else asked
        try:
            key, made = _key_and_features(utterance, front_end, distort)
            header = _cache.header(path := _cache_path(folder, key))
            if header and header.frames and header.width == front_end.dimension:
                cache.used(path)
                made, num_frames, rate = None, header.frames, header.sample_rate
            else:
                made = made or features_of(utterance, front_end, distort)
                num_frames, rate = len(made[0]), made[1]
        except InputError as error:
            return f"utterance {utterance.id}: {error}"
        if made:  # Outside the `try`: a full disk is not the utterance's fault, and stops the run.
            _cache.write(path, *made)
            added.append(made[0].nbytes)
        rates[utterance.path] = rate
        labels = utterance.id, utterance.speaker, tuple(utterance.words)
        entry = _Entry(path, utterance, front_end, distort)
        origin = "" if holds_features(utterance.path, utterance.offset) else _origin(utterance)
        pace = utterance.frames_per_second or front_end.frame_rate
        return Example(*labels, num_frames, entry, key, pace, utterance.phones, _origin=origin)

    pool = concurrent.futures.ThreadPoolExecutor(_THREADS)
    try:
        results = list(progress(pool.map(attempt, utterances), "Features", len(utterances)))
    finally:
        pool.shutdown(cancel_futures=True)
    if added:
        cache.trim(sum(added))
    examples = [result for result in results if isinstance(result, Example)]
    return (
        _with_speaker_means(examples, pooled, front_end),
        [result for result in results if isinstance(result, str)],
        mismatches({u.path: rates[u.path] for u in utterances if u.path in rates}, front_end),
    )


def _pooled(utterances: Sequence[Utterance], front_end: FrontEnd) -> set[Utterance]:
    """Those that share their mean with other utterances of their speaker and session."""
    if not (front_end.subtract_mean and front_end.speaker_mean):
        return set()
    audio = {u for u in utterances if not holds_features(u.path, u.offset)}
    counts = collections.Counter((u.speaker, u.session) for u in audio)
    named = (u for u in audio if u.speaker not in ("", UNKNOWN_SPEAKER))
    return {u for u in named if counts[u.speaker, u.session] > 1}


def _with_speaker_means(
    examples: list[Example], pooled: set[Utterance], front_end: FrontEnd
) -> list[Example]:
    speakers, count = collections.defaultdict(list), front_end.dimension // 3
    for example in examples:
        if isinstance(example._source, _Entry) and example._source.utterance in pooled:
            speakers[example.speaker, example._source.utterance.session].append(example)
    centred = {}
    for own in speakers.values():
        own.sort(key=lambda example: example._features_key)
        statics = speaker_mean((example.features[:, :count] for example in own), front_end)
        mean = np.pad(statics, (0, 2 * count)).astype(np.float32)
        for example in own:
            key = _hash(example._features_key, mean.tobytes())
            centred[example] = dataclasses.replace(example, _features_key=key, _mean=mean)
    return [centred.get(example, example) for example in examples]


def _cache_path(folder: Path, key: str) -> Path:
    return folder / f"{key[:2]}/{key}-{_CACHE_VERSION}.npy"


def _restore(entry: _Entry) -> np.ndarray:
    """Computes again what was damaged, or removed by another process to make room."""
    key, made = _key_and_features(*entry[1:])
    if _cache_path(entry.path.parents[1], key) != entry.path:
        raise InputError(f"{entry.utterance.path}: changed while it was in use; run again")
    features, rate = made or features_of(*entry[1:])
    _cache.write(entry.path, features, rate)
    return features


def _key_and_features(
    utterance: Utterance, front_end: FrontEnd, distort: Distortion | None
) -> tuple[str, tuple[np.ndarray, int] | None]:
    """The key of the features, and the result of `features_of` if it was needed to find the key."""
    path = expanded(utterance.path)
    if holds_features(path, utterance.offset):  # One matrix is cheaper to hash than its archive.
        made = features_of(utterance, front_end, distort)
        if front_end.kind == "sphinx":
            return _array_key(ready_made_features(utterance, front_end, with_plain_mean)), made
        return _array_key(made[0]), made
    parts = 1, content_hash(path), utterance.start, utterance.end, front_end, distort
    return _hash(*parts, *[utterance.channel] * (utterance.channel is not None)), None


def _origin(utterance: Utterance) -> str:
    span = float(utterance.start), utterance.end and float(utterance.end), utterance.channel
    return _hash(content_hash(expanded(utterance.path)), *span)


def _array_key(array: np.ndarray) -> str:
    return _hash(array.shape, hashlib.sha256(array.tobytes()).hexdigest())


def _hash(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:32]
