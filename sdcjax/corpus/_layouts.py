"""Telling a folder's layout, and reading Sphinx, LibriSpeech, FSDD, TIMIT and plain folders."""

import re
from collections.abc import Iterable
from pathlib import Path

from sdcjax.corpus._kaldi import kaldi_folders, read_kaldi
from sdcjax.corpus._listing import (
    SPEECH_SUFFIXES,
    UNKNOWN_SPEAKER,
    WHOLE,
    Listing,
    by_stem,
    role,
    short_ids,
    walk,
)
from sdcjax.corpus._manifest import read_manifest
from sdcjax.corpus.audio import read_sample_rate
from sdcjax.corpus.utterance import PhoneLabel, Utterance
from sdcjax.errors import InputError
from sdcjax.text import numbered_lines, split_words

_DIGITS = ("ZERO", "ONE", "TWO", "THREE", "FOUR", "FIVE", "SIX", "SEVEN", "EIGHT", "NINE")
_FSDD_NAME = re.compile(r"([0-9])_([^_]+)_([0-9]+)")
_FSDD_TEST_TAKES = 5
_SPHINX_LINE = re.compile(r"(.*?)\s*\(([^()]+)\)")
_TIMED_LABEL = re.compile(r"(\d+)\s+(\d+)\s+(\S.*)")
_LEXICONS = ("lexicon.txt", "lexiconp.txt", "*-lexicon.txt", "*.dic", "*.dict")
_LANGUAGE_MODELS = ("*.arpa", "*.arpa.gz", "*.lm", "*.lm.gz")


def read_listing(source: Path) -> Listing:
    """Reads a manifest, or a folder in whichever layout it has."""
    if not source.exists():
        raise InputError(
            f"{source}: no such folder or file; a corpus is a folder, a manifest or 'synthetic'"
        )
    root = source if source.is_dir() else source.parent
    listing = _read_folder(root) if source.is_dir() else read_manifest(source)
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
            return read_manifest(root / name)
    if lists := sorted(root.glob("etc/[!.]*.fileids")):
        return _read_sphinx(root, lists)
    if folders := kaldi_folders(root):
        return read_kaldi(folders)
    files = walk(root)
    speech = by_stem(files, SPEECH_SUFFIXES)
    if chapters := [path for path in files if path.name.endswith(".trans.txt")]:
        return _read_librispeech(root, chapters, speech)
    if phones := by_stem(files, (".phn",)):
        return _read_timit(root, phones, files, speech)
    labels = by_stem(files, (".lab", ".txt"))
    if labels.keys() & speech.keys():
        return _read_labelled(root, labels, speech)
    if any(_FSDD_NAME.fullmatch(stem.name) for stem in speech):
        return _read_fsdd(speech)
    tables = [path for path in files if path.suffix.lower() in (".csv", ".tsv")]
    raise InputError(
        f"{root}: no corpus found. Expected the layout of Sphinx, Kaldi, LibriSpeech, TIMIT or "
        "FSDD, audio with a .lab or .txt file beside each, or a manifest.csv."
        + (f" If {tables[0]} is a manifest, name that file." if tables else "")
    )


def _read_sphinx(root: Path, lists: list[Path]) -> Listing:
    listing = Listing("Sphinx")
    speech = by_stem(walk(root / "feat") + walk(root / "wav"), SPEECH_SUFFIXES)
    for fileids in lists:
        part = fileids.stem.rpartition("_")[2]
        transcription = fileids.with_suffix(".transcription")
        names = [Path(line.replace("\\", "/")) for _, line in numbered_lines(fileids)]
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
            stem = chapter.parent / id
            unlisted.pop(stem, None)
            path = speech.get(stem, chapter.parent / f"{id}.flac")
            utterance = Utterance(id, id.partition("-")[0], split_words("".join(text)), path)
            listing.add(_part(root, chapter), utterance, f"{chapter}:{number}")
    listing.skipped += [f"{path}: has no transcript" for path in unlisted.values()]
    return listing


def _read_fsdd(speech: dict[Path, Path]) -> Listing:
    listing = Listing("FSDD")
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
            _part(root, path), Utterance(id, speaker, words, path, phones=tuple(labels)), path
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


def _read_labelled(root: Path, labels: dict[Path, Path], speech: dict[Path, Path]) -> Listing:
    listing = Listing("labelled files")
    ids = short_ids(path.relative_to(root) for path in speech.values())
    for stem, path in speech.items():
        try:
            if stem not in labels:
                raise InputError(f"{path}: has no .lab or .txt file beside it")
            lines = [line for _, line in numbered_lines(labels[stem])]
        except InputError as error:
            listing.skipped.append(str(error))
            continue
        timed = [_TIMED_LABEL.fullmatch(line) for line in lines]
        # HTK's labels begin with times in units of 100 ns; a spoken "1 2 3" is far smaller.
        if timed and all(timed) and max(int(match[2]) for match in timed if match) >= 100_000:
            lines = [match[3].split()[0] for match in timed if match]
            lines = [label for label in lines if label.lower() not in ("sil", "sp")]
        part = _part(root, path)
        speaker = path.parent.name if path.parent not in (root, root / part) else UNKNOWN_SPEAKER
        id = ids[path.relative_to(root)]
        listing.add(part, Utterance(id, speaker, split_words(" ".join(lines)), path), path)
    for stem, path in labels.items():
        if stem not in speech and (path.suffix.lower() == ".lab" or path.parent != root):
            listing.skipped.append(f"{path}: has no audio beside it")
    return listing


def _lines(path: Path, listing: Listing) -> list[tuple[int, str]]:
    try:
        return numbered_lines(path)
    except InputError as error:
        listing.errors.append(str(error))
        return []


def _part(root: Path, path: Path) -> str:
    """The outermost folder below `root` that is named like a split."""
    return next(filter(role, path.relative_to(root).parent.parts), WHOLE)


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
