"""Kaldi data folders. Commands in their tables are never run."""

import math
import os
import re
from pathlib import Path

from sdcjax.corpus._listing import UNKNOWN_SPEAKER, WHOLE, Listing, channel_numbers
from sdcjax.corpus.utterance import Utterance
from sdcjax.errors import InputError
from sdcjax.text import numbered_lines, split_words

_ARCHIVE_ENTRY = re.compile(r"(.+):(\d{1,18})")
# For each id: the place of its line, and the rest of that line.
_Table = dict[str, tuple[str, str]]


def kaldi_folders(root: Path) -> dict[str, Path]:
    """`root` if it is a data folder, or else those in it or in its `data`, by part."""
    if _is_data_folder(root):
        return {WHOLE: root}
    folders: dict[str, Path] = {}
    for folder in filter(_is_data_folder, sorted([*root.glob("*"), *root.glob("data/*")])):
        if (first := folders.setdefault(folder.name, folder)).resolve() != folder.resolve():
            raise InputError(f"{root}: holds both {first} and {folder}; name the folder you mean")
    return folders


def read_kaldi(folders: dict[str, Path]) -> Listing:
    """Reads the audio in `wav.scp` or, if that is not to be had, the features in `feats.scp`."""
    listing = Listing("Kaldi")
    recordings = {part: _table(folder / "wav.scp", listing) for part, folder in folders.items()}
    # One choice for all parts, or a model would be tested on other features than it was taught.
    use_features = all((folder / "feats.scp").exists() for folder in folders.values()) and not all(
        table
        and not any(_is_command(entry) for _, entry in table.values())
        and any(os.path.exists(_locate(entry, folders[part])) for _, entry in table.values())
        for part, table in recordings.items()
    )
    if use_features and any(recordings.values()):
        listing.notices.append("wav.scp holds commands or missing files, so feats.scp is used")
    for part, folder in folders.items():
        index = folder / ("feats.scp" if use_features else "wav.scp")
        sources = _table(index, listing) if use_features else recordings[part]
        if commands := [where for where, entry in sources.values() if _is_command(entry)]:
            remedy = "copy-feats" if use_features else "each command, save its output as a file,"
            listing.errors.append(
                f"{commands[0]}: is a command, and commands are never run ({len(commands)} of "
                f"{len(sources)} lines). Run {remedy} and list the resulting files instead"
                + ("." if use_features else "; FLAC and plain SPHERE can be listed as they are.")
            )
        elif not (folder / "text").exists():
            problems = listing.errors if part == WHOLE else listing.skipped
            problems.append(f"{folder}: a Kaldi data folder needs a file named 'text'")
        else:
            _read_part(part, index, sources, listing)
    return listing


def _read_part(part: str, index: Path, sources: _Table, listing: Listing) -> None:
    folder, archived = index.parent, index.name == "feats.scp"
    texts, speakers = _table(folder / "text", listing), _table(folder / "utt2spk", listing)
    # Features are stored by utterance, already cut.
    segments = {} if archived else _table(folder / "segments", listing)
    fifth = ("".join(entry.split()[3:]) for _, entry in segments.values())
    channels = channel_numbers(fifth, folder / "segments", listing)
    rate = _frame_rate(folder / "frame_shift", listing) if archived else None
    for id, (where, text) in texts.items():
        try:
            whole = id, 0.0, None, None
            recording, start, end, channel = (
                _segment(id, where, segments, channels) if segments else whole
            )
            if not sources.get(recording, ("", ""))[1]:
                raise InputError(f"{where}: {recording} has no file in {index.name}")
            place, entry = sources[recording]
            offset = 0 if archived else None
            if match := _ARCHIVE_ENTRY.fullmatch(entry):
                entry, offset = match[1], int(match[2])
            if entry.endswith("]") or (offset is not None and not archived):
                raise InputError(f"{place}: ranges and archived audio are not read; copy them out")
        except InputError as error:
            listing.skipped.append(str(error))
            continue
        if speakers and id not in speakers:
            listing.notices.append(f"{where}: {id} is not in utt2spk, so its speaker is unknown")
        speaker = speakers.get(id, ("", ""))[1] or UNKNOWN_SPEAKER
        utterance = Utterance(
            *(id, speaker, split_words(text), _locate(entry, folder), start, end),
            offset=offset,
            channel=channel,
            recording=recording if segments else None,
            frames_per_second=rate,
        )
        listing.add(part, utterance, where)
    for id, (where, _) in (segments or sources).items():
        if id not in texts:
            listing.skipped.append(f"{where}: {id} has no line in 'text'")


def _frame_rate(path: Path, listing: Listing) -> float | None:
    """`frame_shift` holds the seconds from one frame to the next."""
    if not path.exists():
        return None
    try:
        seconds = float("".join(line for _, line in numbered_lines(path)).replace(",", "."))
    except ValueError:
        seconds = math.nan
    if not 1e-5 <= seconds <= 1:
        listing.errors.append(f"{path}: expected the seconds between two frames, such as 0.01")
        return None
    return round(1 / seconds, 6)


def _segment(
    id: str, where: str, segments: _Table, channels: dict[str, int]
) -> tuple[str, float, float | None, int | None]:
    """The recording, times and channel of an utterance. An end of -1 is the recording's end."""
    if id not in segments:
        raise InputError(f"{where}: {id} is not in 'segments'")
    place, entry = segments[id]
    recording, *times = entry.split() or [""]
    channel = channels[times.pop()] if len(times) == 3 and times[2] in channels else None
    try:
        start, end = (float(time.replace(",", ".")) for time in times)
    except ValueError:
        start = end = math.nan
    if not (0 <= start < math.inf and (end == -1 or start < end < math.inf)):
        raise InputError(
            f"{place}: expected 'UTTERANCE RECORDING START END [CHANNEL]', the end after the start"
        )
    return recording, start, None if end == -1 else end, channel


def _table(path: Path, listing: Listing) -> _Table:
    table: _Table = {}
    try:
        lines = numbered_lines(path) if path.exists() else []
    except InputError as error:
        listing.errors.append(str(error))
        return table
    for number, line in lines:
        id, *rest = line.split(maxsplit=1)
        where, entry = f"{path}:{number}", "".join(rest)
        if id in table:
            listing.duplicate(id, where, same=table[id][1].split() == entry.split())
        else:
            table[id] = where, entry
    return table


def _is_data_folder(folder: Path) -> bool:
    return any(os.path.isfile(folder / name) for name in ("wav.scp", "feats.scp"))


def _is_command(entry: str) -> bool:
    return entry.endswith("|") or entry.startswith("|") or entry == "-"


def _locate(entry: str, folder: Path) -> Path:
    """Kaldi's relative paths start at the recipe's folder, usually two above the data."""
    name = os.path.expanduser(entry.strip("\"'"))
    bases = (folder, *folder.resolve().parents[:3], Path.cwd())
    return next((base / name for base in bases if os.path.exists(base / name)), folder / name)
