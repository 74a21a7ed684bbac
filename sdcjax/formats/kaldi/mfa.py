"""Models of the Montreal Forced Aligner: Kaldi's files, with the settings in `meta.json`."""

import contextlib
import json
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from sdcjax.errors import InputError
from sdcjax.files import note_input
from sdcjax.formats.archive import MAX_BYTES
from sdcjax.text import read_lines

META = "meta.json"
_MEMBERS = META, "final.mdl", "final.alimdl", "tree", "phones.txt", "lda.mat", "final.mat"
_OPTIONS = {
    "sample_frequency": ("sample-frequency", 16000),
    "frame_length": ("frame-length", 25),
    "frame_shift": ("frame-shift", 10),
    "num_coefficients": ("num-ceps", 13),
    "num_mel_bins": ("num-mel-bins", 23),
    "low_frequency": ("low-freq", 20),
    "high_frequency": ("high-freq", 7800),
    "cepstral_lifter": ("cepstral-lifter", 22),
    "preemphasis_coefficient": ("preemphasis-coefficient", 0.97),
    "use_energy": ("use-energy", False),
    "uses_cmvn": ("norm-means", True),
    "splice_left_context": ("left-context", 3),
    "splice_right_context": ("right-context", 3),
}
"""Kaldi's name for each of its settings, and its own default."""
_PITCH = "use_pitch", "use_voicing", "use_delta_pitch", "pitch"


class Meta(NamedTuple):
    options: list[tuple[str, str]]
    """As in Kaldi's option files: a place for messages, and `--name=value`."""
    silence: str
    phones: dict[str, int]
    """Empty if it does not list them."""


def read_meta(path: Path) -> Meta:
    text = "\n".join(read_lines(path))
    try:
        meta = json.loads(text)
        given: dict[str, Any] = {k: v for k, v in meta["features"].items() if v is not None}
        phones = {str(name): int(number) for name, number in meta.get("phone_mapping", {}).items()}
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: not the settings of an acoustic model: {error!r}") from None
    if given.get("type", "mfcc") != "mfcc" or any(map(given.get, _PITCH)):
        raise InputError(f"{path}: the model needs pitch, or other features than MFCCs")
    options = (f"--{name}={given.get(key, usual)}" for key, (name, usual) in _OPTIONS.items())
    silence = str(meta.get("optional_silence_phone", "sil"))
    return Meta([(str(path), option) for option in options], silence, phones)


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """A folder with the model of the zip file `path`. Errors in the block name the zip file."""
    note_input(path)
    with tempfile.TemporaryDirectory() as folder:
        try:
            with zipfile.ZipFile(path) as archive:
                _unpack(archive, Path(folder))
        except Exception as error:  # A damaged zip raises whatever its decoder runs into.
            raise InputError(f"{path}: cannot be unpacked: {error}") from error
        try:
            yield Path(folder)
        except InputError as error:
            raise InputError(str(error).replace(folder, str(path))) from error


def _unpack(archive: zipfile.ZipFile, folder: Path) -> None:
    members = {PurePosixPath(m.filename.replace("\\", "/")): m for m in archive.infolist()}
    if len(homes := {name.parent for name in members if name.name == "final.mdl"}) != 1:
        raise InputError(f"it holds {len(homes)} files named final.mdl, and must hold one")
    (home,) = homes
    if home / META not in members:
        raise InputError(f"it has no {META}, as models of the Montreal Forced Aligner 2 and 3 do")
    wanted = {name: members[home / name] for name in _MEMBERS if home / name in members}
    if (size := sum(member.file_size for member in wanted.values())) > MAX_BYTES:
        raise InputError(f"it unpacks to {size:,} bytes; the limit is {MAX_BYTES:,}")
    for name, member in wanted.items():
        (folder / name).write_bytes(archive.read(member))
