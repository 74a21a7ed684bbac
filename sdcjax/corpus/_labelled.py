"""Recordings that each have a transcript file: beside them, or as in LibriTTS and VCTK."""

import collections
import re
from pathlib import Path
from typing import NamedTuple

from sdcjax.corpus._labels import SUFFIXES, Passage, read_passages
from sdcjax.corpus._listing import (
    AUDIO_FOLDERS,
    UNKNOWN_SPEAKER,
    Listing,
    by_stem,
    part_of,
    short_ids,
)
from sdcjax.corpus.utterance import Utterance
from sdcjax.errors import InputError
from sdcjax.text import clean_word, fold_word

_ABSENT = "has no .lab or .txt file or TextGrid beside it"
_MICROPHONE = re.compile(r"_mic\d$")


class Pairs(NamedTuple):
    transcripts: dict[Path, Path | None]
    """For each recording."""
    left_over: list[Path]
    """Transcripts without a recording."""
    rivals: dict[Path, list[Path]]
    """For a transcript, the others of the same name."""


def find_transcripts(files: list[Path], speech: dict[Path, Path]) -> Pairs | None:
    """Pairs `a.wav` with `a.txt`, `a.wav.txt`, `a.normalized.txt` or another folder's `a.txt`."""
    labels = by_stem(files, SUFFIXES)

    def beside(stem: Path, path: Path) -> Path | None:
        names = stem, path, Path(f"{stem}.normalized"), Path(f"{stem}.original")
        return next((labels[name] for name in names if name in labels), None)

    transcripts = {path: beside(stem, path) for stem, path in speech.items()}
    if not any(transcripts.values()):
        transcripts = _in_parallel_folders(labels, speech)
    if not any(transcripts.values()):
        return None
    used = {path.with_suffix("") for path in transcripts.values() if path}
    other_versions = ".original", ".trans", ".book"
    rivals = collections.defaultdict(list)
    for path in files:
        if path.suffix.lower() in SUFFIXES and (first := labels[path.with_suffix("")]) != path:
            rivals[first].append(path)
    return Pairs(
        transcripts,
        [p for stem, p in labels.items() if stem not in used and stem.suffix not in other_versions],
        rivals,
    )


def read_labelled(root: Path, pairs: Pairs) -> Listing:
    listing = Listing("labelled files")
    ids = short_ids(path.relative_to(root) for path in pairs.transcripts)
    for path, transcript in pairs.transcripts.items():
        part = part_of(root, path)
        folders = (name for name in path.relative_to(root).parent.parts[::-1] if name != part)
        speaker = next((n for n in folders if n.lower() not in AUDIO_FOLDERS), UNKNOWN_SPEAKER)
        if transcript and transcript.name.endswith((".normalized.txt", ".original.txt")):
            speaker = path.name.partition("_")[0]  # In LibriTTS the folder is a chapter.
        try:
            if transcript is None:
                raise InputError(f"{path}: {_ABSENT}")
            passages = _read_first([transcript, *pairs.rivals.get(transcript, ())], path, listing)
            for words, start, *_ in (each for each in passages if each.start == each.end):
                listing.skipped.append(
                    f"{transcript}: {' '.join(words)!r} at {start:g} s has no length"
                )
            passages = [each for each in passages if each.start != each.end]
            for utterance in _utterances(ids[path.relative_to(root)], speaker, path, passages):
                listing.add(part, utterance, transcript)
        except InputError as error:
            listing.skipped.append(str(error))
    # Text in the top folder, or at another level than the transcripts, is about the corpus.
    levels = {
        len(path.parts) for path in pairs.transcripts.values() if path and path.parent != root
    }
    for path in pairs.left_over:
        if path.suffix.lower() != ".txt" or len(path.parts) in levels:
            listing.skipped.append(f"{path}: has no audio beside it")
    return listing


def read_recording(path: Path) -> Listing:
    """A corpus of one recording."""
    siblings = sorted(p for p in path.parent.iterdir() if p.name.startswith(f"{path.stem}."))
    pairs = find_transcripts(siblings, {path.with_suffix(""): path})
    if pairs is None:
        raise InputError(f"{path}: {_ABSENT}; write its words in {path.with_suffix('.txt').name}")
    return read_labelled(path.parent, pairs._replace(left_over=[]))


def _in_parallel_folders(
    labels: dict[Path, Path], speech: dict[Path, Path]
) -> dict[Path, Path | None]:
    """Matches by name and by as many folders as that takes. Of VCTK's microphones, the first."""
    recordings: dict[Path, Path] = {}
    for stem, path in speech.items():
        recordings.setdefault(stem.parent / (_MICROPHONE.sub("", stem.name) or stem.name), path)
    for depth in (1, 2, 3):
        uses = [
            collections.Counter(s.parts[-depth:] for s in each) for each in (recordings, labels)
        ]
        if (shared := uses[0] & uses[1]) and all(uses[0][n] == uses[1][n] == 1 for n in shared):
            found = {stem.parts[-depth:]: path for stem, path in labels.items()}
            return {path: found.get(stem.parts[-depth:]) for stem, path in recordings.items()}
    return {}


def _read_first(transcripts: list[Path], speech: Path, listing: Listing) -> list[Passage]:
    """The first of a recording's transcripts that can be read. One that differs is named, once."""
    read, errors = {}, []
    for path in transcripts:
        try:
            read[path] = read_passages(path, speech)
        except InputError as error:
            errors.append(error)
    if not read:
        raise errors[0]
    said = {
        path: [fold_word(clean_word(word)) for passage in passages for word in passage.words]
        for path, passages in read.items()
    }
    used = next(iter(read))
    if not listing.notices:
        others = [f"{path.name} has other words" for path in said if said[path] != said[used]]
        for cause in [*others, *errors][:1]:
            listing.notices.append(f"{used}: is taken as the transcript, though {cause}")
    return read[used]


def _utterances(id: str, speaker: str, path: Path, passages: list[Passage]) -> list[Utterance]:
    several = len({passage.speaker for passage in passages}) > 1
    utterances = []
    for words, start, end, name, channel in passages:
        cut = start > 0 or end is not None or len(passages) > 1
        suffix = "-" + "_".join([*name.split() * several, f"{start * 1000:08.0f}"])
        utterance = Utterance(
            *(id + suffix * (len(passages) > 1), name or speaker, words, path, start, end),
            channel=channel,
            recording=id if cut else None,
        )
        utterances.append(utterance)
    return utterances
