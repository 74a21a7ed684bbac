"""Manifests: a CSV or TSV table with a row for each utterance."""

import csv
import math
import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from sdcjax.corpus._listing import UNKNOWN_SPEAKER, WHOLE, Listing, short_ids
from sdcjax.corpus.utterance import Utterance
from sdcjax.errors import InputError
from sdcjax.text import clean_word, fold_word, read_lines, split_words

# Each column's names, ours first, then other toolkits' in order of preference.
_COLUMNS = {
    "path": (
        "path",
        "audio_filepath",
        "wav_filename",
        "file_name",
        "filename",
        "file",
        "audio",
        "wav",
    ),
    "text": ("text", "transcript", "transcription", "sentence", "words"),
    "speaker": ("speaker", "speaker_id", "spk_id", "spk", "client_id"),
    "split": ("split",),
    "id": ("id", "utterance_id", "utt_id"),
    "start": ("start",),
    "end": ("end",),
}
_DELIMITERS = "\t,;|"


def read_manifest(path: Path) -> Listing:
    """Reads the columns `path` and `text`, and any of `speaker`, `split`, `id`, `start`, `end`."""
    listing = Listing("manifest")
    rows = [(where, row, _locate(row["path"], path.parent)) for where, row in _rows(path, listing)]
    ids = short_ids(file for _, _, file in rows)
    for where, row, file in rows:
        try:
            start, end = _seconds(row.get("start")), _seconds(row.get("end"))
        except ValueError:
            times = row.get("start"), row.get("end")
            listing.errors.append(f"{where}: start and end must be seconds, such as 1.25: {times}")
            continue
        if not clean_word(row.get("split", "none")):
            listing.skipped.append(f"{where}: {row['path']} has no split")
            continue
        utterance = Utterance(
            id=row.get("id") or ids[file] + ("" if start is None else f"-{start * 1000:08.0f}"),
            speaker=row.get("speaker") or UNKNOWN_SPEAKER,
            words=split_words(row["text"]),
            path=file,
            start=start or 0.0,
            end=end,
        )
        listing.add(fold_word(clean_word(row.get("split", WHOLE))), utterance, where)
    return listing


def _rows(path: Path, listing: Listing) -> Iterator[tuple[str, dict[str, str]]]:
    """Each row below the header, as its place in the file and its cells by column."""
    lines = read_lines(path)
    header_line, delimiter, header = _find_header(path, lines)
    columns = _columns(header)
    for name, index in columns.items():
        if header.count(header[index]) > 1:
            raise InputError(f"{path}:{header_line}: there are two {name!r} columns")
    for number, cells in _records(lines, header_line, delimiter):
        where = f"{path}:{number}"
        filled = [cell for cell in cells if cell]
        if not filled or _names(cells) == header or (len(filled) == 1 and filled[0][0] == "#"):
            continue
        if any(cells[len(header) :]):
            listing.errors.append(
                f"{where}: {len(cells)} cells under {len(header)} columns; "
                f"put text that contains {delimiter!r} in double quotes"
            )
        elif len(cells) <= max(columns["path"], columns["text"]) or not cells[columns["path"]]:
            listing.skipped.append(f"{where}: needs a path and a text: {lines[number - 1][:80]!r}")
        else:
            cells += [""] * len(header)
            yield where, {name: cells[index] for name, index in columns.items()}


def _records(lines: list[str], skip: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Numbered records. Quotes that are not CSV's, as in `"Go," he said`, are plain text."""
    number = skip
    while number < len(lines):
        rest = (lines[index] + "\n" for index in range(number, len(lines)))
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            cells, used = next(reader), reader.line_num
        except csv.Error:
            cells, used = [], 0
        plain = lines[number].split(delimiter)
        # A stray quote must not swallow the rows that follow it.
        swallowed = lines[number + 1 : number + used]
        if not used or any(
            0 < len(plain) - 1 <= line.count(delimiter) >= len(cells) - 1 for line in swallowed
        ):
            cells, used = [_unquote(cell.strip()) for cell in plain], 1
        yield number + 1, [cell.strip() for cell in cells]
        number += used


def _unquote(cell: str) -> str:
    return cell[1:-1] if re.fullmatch('"[^"]*"', cell) else cell


def _find_header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    """The header's line number, delimiter and names. Whatever is above it is a title."""
    for number, line in enumerate(lines[:100], 1):
        for delimiter in _DELIMITERS:
            header = _names(line.split(delimiter))
            if {"path", "text"} <= _columns(header).keys():
                return number, delimiter, header
    first = next((line for line in lines if line.strip()), None)
    if first is None:
        raise InputError(f"{path}: the manifest is empty")
    raise InputError(
        f"{path}: a manifest needs a header with the columns 'path' and 'text', separated by "
        f"commas, tabs or semicolons; it begins with {first[:80]!r}"
    )


def _names(cells: list[str]) -> list[str]:
    return ["_".join(re.findall(r"[^\W_]+", cell.lower())) for cell in cells]


def _columns(header: list[str]) -> dict[str, int]:
    return {
        column: header.index(name)
        for column, names in _COLUMNS.items()
        for name in reversed(names)
        if name in header
    }


def _locate(name: str, folder: Path) -> Path:
    """A path is relative to the manifest or, failing that, to the working folder."""
    # Windows writes backslashes, and macOS decomposes accents in file names.
    portable = name.replace("\\", "/")
    for spelling in (name, *(unicodedata.normalize(form, portable) for form in ("NFC", "NFD"))):
        for base in (folder, ""):
            if os.path.exists(path := Path(base, os.path.expanduser(spelling))):
                return Path(os.path.abspath(path)) if ".." not in path.parts else path.resolve()
    return folder / name


def _seconds(cell: str | None) -> float | None:
    if not cell:
        return None
    if not 0 <= (seconds := float(cell.replace(",", "."))) < math.inf:
        raise ValueError(cell)
    return seconds
