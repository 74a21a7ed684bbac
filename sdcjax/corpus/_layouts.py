"""Telling a folder's layout, and reading those of Sphinx, LibriSpeech, FSDD and TIMIT."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from sdcjax.corpus._kaldi import kaldi_folders, read_kaldi
from sdcjax.corpus._labelled import find_transcripts, read_labelled, read_recording
from sdcjax.corpus._listing import (
    SPEECH_SUFFIXES,
    UNKNOWN_SPEAKER,
    WHOLE,
    Listing,
    by_stem,
    part_of,
    role,
    short_ids,
    walk,
)
from sdcjax.corpus._manifest import read_manifests
from sdcjax.corpus._tables import is_manifest
from sdcjax.corpus.audio import read_sample_rate
from sdcjax.corpus.utterance import PhoneLabel, Utterance
from sdcjax.errors import InputError
from sdcjax.text import numbered_lines, split_words

_DIGITS = ("ZERO", "ONE", "TWO", "THREE", "FOUR", "FIVE", "SIX", "SEVEN", "EIGHT", "NINE")
_FSDD_NAME = re.compile(r"([0-9])_([^_]+)_([0-9]{1,9})")
_FSDD_TEST_TAKES = 5
_FSDD_SPEAKERS = {"george", "jackson", "lucas", "nicolas", "theo", "yweweler"}
_TABLE = re.compile(r"(.+)\.(?:csv|tsv|jsonl?)(?:\.gz)?|(metadata)\.txt", re.IGNORECASE)
_WHOLE_TABLE = re.compile(r"manifest|metadata|validated|ss-corpus-.+", re.IGNORECASE)
_SPHINX_LINE = re.compile(r"(.*)\(([^()]+)\)")
_TIMED_LABEL = re.compile(r"(\d{1,18})\s+(\d{1,18})\s+(\S.*)")
_LEXICONS = ("lexicon.txt", "lexiconp.txt", "*-lexicon.txt", "*.dic", "*.dict")
_LANGUAGE_MODELS = ("*.arpa", "*.arpa.gz", "*.lm", "*.lm.gz")


def read_listing(source: Path) -> Listing:
    """Reads a manifest, one recording, or a folder in whichever layout it has."""
    if not os.path.exists(source):
        raise InputError(
            f"{source}: no such folder or file; a corpus is a folder, a manifest or 'synthetic'"
        )
    root = source if source.is_dir() else source.parent
    if source.is_dir():
        listing = _read_folder(root)
    elif source.suffix.lower() in SPEECH_SUFFIXES:
        listing = read_recording(source)
    else:
        listing = read_manifests({WHOLE: source})
    if not (listing.parts or listing.errors):
        cause = f": {listing.skipped[0]}" if listing.skipped else ""
        raise InputError(f"{source}: lists no usable utterances{cause}")
    folders = [
        root,
        *(root / name for name in ("etc", "LibriSpeech", "local/dict", "data/local/dict")),
    ]
    listing.lexicon = _find(folders, _LEXICONS, "--lexicon", listing) or listing.lexicon
    listing.language_model = _find(folders, _LANGUAGE_MODELS, "--lm", listing)
    return listing


def _read_folder(root: Path) -> Listing:
    for name in ("manifest.csv", "manifest.tsv"):
        if (root / name).is_file():
            return read_manifests({WHOLE: root / name})
    if lists := sorted(root.glob("etc/[!.]*.fileids")):
        return _read_sphinx(root, lists)
    if folders := kaldi_folders(root):
        return read_kaldi(folders)
    if (root / "clips").is_dir() and (tables := _manifests(root, sorted(root.glob("*.tsv")))):
        return read_manifests(tables)  # Common Voice, whose million clips need not be listed.
    files = walk(root)
    speech = by_stem(files, SPEECH_SUFFIXES)
    if chapters := [path for path in files if path.name.endswith(".trans.txt")]:
        return _read_librispeech(root, chapters, speech)
    if phones := by_stem(files, (".phn",)):
        return _read_timit(root, phones, files, speech)
    candidates = [path for path in files if _TABLE.fullmatch(path.name)]
    if pairs := find_transcripts(files, speech):
        listing = read_labelled(root, pairs)
        for table in [p for p in candidates if role(_table_name(p)) and is_manifest(p)][:1]:
            listing.notices.append(
                f"{root}: each recording's own transcript is read, and not {table}. "
                "If that is the manifest, name that file"
            )
        return listing
    if chapters := [path for path in files if path.name.endswith(".trans.tsv")]:
        return _read_librispeech(root, chapters, speech)
    if tables := _manifests(root, candidates):
        return read_manifests(tables)
    if any(_FSDD_NAME.fullmatch(stem.name) for stem in speech):
        return _read_fsdd(root, speech)
    raise InputError(
        f"{root}: no corpus found. Expected the layout of Sphinx, Kaldi, LibriSpeech, TIMIT, "
        "Common Voice or another of docs/corpora.md, audio with a .lab, .txt or .TextGrid file "
        "beside each, or a manifest.csv."
        + (f" If {candidates[0]} is a manifest, name that file." if candidates else "")
    )


def _manifests(root: Path, candidates: list[Path]) -> dict[str, Path]:
    """The tables named like splits or, failing those, like a whole corpus's; by part."""
    names = {path: _table_name(path) for path in candidates}
    by_split = [(name, path) for path, name in names.items() if role(name)]
    wholes = [(part_of(root, p), p) for p, name in names.items() if _WHOLE_TABLE.fullmatch(name)]
    tables: dict[str, Path] = {}
    for part, path in by_split or wholes:
        if (first := tables.setdefault(part, path)) != path:
            raise InputError(f"{root}: holds both {first} and {path}; name the one you mean")
    return tables


def _table_name(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def _read_sphinx(root: Path, lists: list[Path]) -> Listing:
    listing = Listing("Sphinx")
    speech = by_stem(walk(root / "feat") + walk(root / "wav"), SPEECH_SUFFIXES)
    for fileids in lists:
        part = fileids.stem.rpartition("_")[2]
        transcription = fileids.with_suffix(".transcription")
        names = [Path(line.replace("\\", "/")) for _, line in numbered_lines(fileids)]
        if not all(name.name for name in names):
            raise InputError(f"{fileids}: a line names no file")
        unused = [(f"{transcription}:{n}", line) for n, line in numbered_lines(transcription)]
        # Lines pair up by id. Ids are only base names, so equal ones pair up in order.
        transcripts: dict[str, list[tuple[str, str]]] = {}
        for where, line in unused:
            if match := _SPHINX_LINE.fullmatch(line):
                transcripts.setdefault(Path(match[2].strip()).name, []).append((where, match[1]))
            else:
                listing.skipped.append(f"{where}: does not end with an utterance id in brackets")
        ids = short_ids(name.with_name(f"{name.name}.wav") for name in names)
        for name in names:
            if not transcripts.get(name.name):
                listing.skipped.append(
                    f"{fileids}: {name} has no line of its own in {transcription.name}"
                )
                continue
            where, text = transcripts[name.name].pop(0)
            wav = name.with_name(f"{name.name}.wav")
            path = speech.get(root / "wav" / name) or speech.get(root / "feat" / name)
            # A forced alignment leaves the number of the pronunciation on a word.
            words = split_words(re.sub(r"(?<=\S)\(\d+\)", "", text))
            speaker = name.parent.name or UNKNOWN_SPEAKER
            listing.add(
                part, Utterance(ids[wav], speaker, words, path or root / "wav" / wav), where
            )
        for id, left in transcripts.items():
            for where, text in left:
                if first := listing.parts.get(part, {}).get(id):
                    listing.duplicate(id, where, same=first.words == split_words(text))
                else:
                    listing.skipped.append(f"{where}: {id} is not in {fileids.name}")
    return listing


def _read_librispeech(root: Path, chapters: list[Path], speech: dict[Path, Path]) -> Listing:
    listing = Listing("LibriSpeech")
    unlisted = dict(speech)
    for chapter in chapters:
        for number, line in _lines(chapter, listing):
            id, *text = line.split(maxsplit=1)
            if chapter.suffix == ".tsv":  # LibriTTS has the text as written, and then as spoken.
                text = line.split("\t")[1:][-1:]
            stem = chapter.parent / id
            unlisted.pop(stem, None)
            path = speech.get(stem, chapter.parent / f"{id}.flac")
            said = id, re.split("[-_]", id)[0], split_words("".join(text)), path
            utterance = Utterance(*said, session=chapter.parent.name)
            listing.add(part_of(root, chapter), utterance, f"{chapter}:{number}")
    listing.skipped += [f"{path}: has no transcript" for path in unlisted.values()]
    return listing


def _read_fsdd(root: Path, speech: dict[Path, Path]) -> Listing:
    listing = Listing("FSDD")
    names = [match for stem in speech if (match := _FSDD_NAME.fullmatch(stem.name))]
    if guessed := [match for match in names if match[2] not in _FSDD_SPEAKERS]:
        if 2 * len(names) < len(speech):
            raise InputError(f"{root}: has no transcripts. Put a .txt file beside each recording")
        listing.notices.append(
            f"{root}: has no transcripts, so they are guessed from file names like FSDD's: "
            f"{guessed[0][0]} says {_DIGITS[int(guessed[0][1])]}. If that is wrong, put a .txt "
            "file beside each recording"
        )
    for stem, path in speech.items():
        if match := _FSDD_NAME.fullmatch(stem.name):
            digit, speaker, take = match.groups()
            part = "test" if int(take) < _FSDD_TEST_TAKES else "train"
            listing.add(part, Utterance(stem.name, speaker, (_DIGITS[int(digit)],), path), path)
        else:
            listing.skipped.append(f"{path}: is not named DIGIT_SPEAKER_TAKE")
    return listing


def _read_timit(
    root: Path, phones: dict[Path, Path], files: list[Path], speech: dict[Path, Path]
) -> Listing:
    listing = Listing("TIMIT")
    listing.lexicon = next((path for path in files if path.name.lower() == "timitdic.txt"), None)
    texts = by_stem(files, (".wrd", ".txt"))
    for stem, path in speech.items():
        if stem.suffix and stem.with_suffix("") in speech:
            continue  # Some copies keep a converted SA1.WAV.wav beside each SA1.WAV.
        try:
            if stem not in phones or stem not in texts:
                raise InputError(f"{path}: needs a .PHN file and a .WRD or .TXT file beside it")
            rate = read_sample_rate(path)
            labels = [PhoneLabel(p, a / rate, b / rate) for a, b, p in _timed_labels(phones[stem])]
            words = split_words(" ".join(text for _, _, text in _timed_labels(texts[stem])))
        except InputError as error:
            listing.skipped.append(str(error))
            continue
        speaker = stem.absolute().parent.name.lower()
        id = f"{speaker}_{stem.name.lower()}"
        listing.add(
            part_of(root, path), Utterance(id, speaker, words, path, phones=tuple(labels)), path
        )
    listing.skipped += [f"{path}: has no audio" for s, path in phones.items() if s not in speech]
    return listing


def _timed_labels(path: Path) -> list[tuple[int, int, str]]:
    labels = []
    for number, line in numbered_lines(path):
        if not (match := _TIMED_LABEL.fullmatch(line)):
            raise InputError(
                f"{path}:{number}: expected 'FIRST_SAMPLE LAST_SAMPLE LABEL': {line!r}"
            )
        labels.append((int(match[1]), int(match[2]), match[3]))
    return labels


def _lines(path: Path, listing: Listing) -> list[tuple[int, str]]:
    try:
        return numbered_lines(path)
    except InputError as error:
        listing.errors.append(str(error))
        return []


def _find(folders: list[Path], patterns: Iterable[str], flag: str, listing: Listing) -> Path | None:
    for folder in folders:
        for pattern in patterns:
            if found := sorted(p for p in folder.glob(pattern) if not p.name.startswith(".")):
                if len(found) > 1:
                    listing.notices.append(
                        f"{folder}: {found[0].name} is taken rather than {found[1].name}, "
                        f"unless {flag} names another"
                    )
                return found[0]
    return None
