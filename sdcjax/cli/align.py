"""Find the times of the words and phones of a corpus's transcripts.

  sdcjax align --model=cdhmm.npz --corpus=an4 --out=alignments
  sdcjax align --model=cdhmm.npz --out=alignments talk.wav     with talk.txt beside it

Writes words.ctm, phones.ctm and a TextGrid for each utterance. Times are those of the recording.
Where recordings are cut into segments, recordings/ holds a TextGrid for each whole one. fits.tsv
says how well each transcript and word fits its speech, from 0 to 1.
"""

import collections
import dataclasses
import logging
import re
from collections.abc import Iterable
from pathlib import Path

from absl import flags

from sdcjax.cli import common
from sdcjax.corpus import Example, Utterance, load_corpus, load_examples
from sdcjax.corpus._listing import short_ids
from sdcjax.corpus._matrices import holds_features
from sdcjax.corpus.audio import read_seconds
from sdcjax.errors import InputError
from sdcjax.estimation.passes.parallel import in_threads
from sdcjax.formats.transcripts import (
    shifted,
    write_ctm,
    write_fits,
    write_recording,
    write_textgrid,
)
from sdcjax.outputs import claim
from sdcjax.progress import progress
from sdcjax.recognition import Alignment, Recognizer, align

logger = logging.getLogger(__name__)

TAKES_FILES = True


def define(values: flags.FlagValues) -> None:
    add = common.Flags(values)
    add.model()
    add.corpus(required=False)
    add.text("out", None, "The folder to write to.", required=True)
    add.text("split", "test", "The part of the corpus to align.")
    add.language()


def run(values: flags.FlagValues, files: list[str]) -> None:
    if bool(files) == bool(values.corpus):
        raise InputError("give either --corpus or audio files, each with its transcript beside it")
    out = common.writable_folder(values.out)
    recognizer = common.open_model(values)
    given = (
        _of_files(files, values.split) if files else common.open_corpus(values).split(values.split)
    )
    spell = recognizer.lexicon.spell_all
    utterances = {u.id: dataclasses.replace(u, words=spell(u.words)) for u in given}
    recordings = [u.recording for u in given if u.recording is not None]
    grids, wholes = _grid_paths(out, utterances), _grid_paths(out / "recordings", recordings)
    tables = (out / name for name in ("words.ctm", "phones.ctm", "fits.tsv"))
    claim([*tables, *grids.values(), *wholes.values()])

    examples = load_examples(utterances.values(), recognizer.front_end)
    aligned = [
        (utterances[alignment.id], shifted(alignment, utterances[alignment.id].start))
        for alignment in _align_all(recognizer, examples)
    ]
    named = [alignment._replace(id=u.recording or u.id) for u, alignment in aligned]
    channels = [(u.channel or 0) + 1 for u, _ in aligned]
    write_ctm(out / "words.ctm", named, "words", channels)
    write_ctm(out / "phones.ctm", named, "phones", channels)
    write_fits(out / "fits.tsv", [alignment for _, alignment in aligned])
    turns = collections.defaultdict(list)
    sounds = {u.path for u, _ in aligned if not holds_features(u.path, u.offset)}
    lengths = {path: round(read_seconds(path), 6) for path in sounds}
    for utterance, alignment in aligned:
        if utterance.recording is not None:
            turns[utterance.recording].append((utterance.speaker, alignment))
        # A segment's times are those of its recording, so its grid is as long as that.
        duration = max(alignment.duration, lengths.get(utterance.path, 0))
        write_textgrid(grids[utterance.id], alignment._replace(duration=duration))
    sources = {u.recording: u.path for u, _ in aligned}
    for recording, spoken in turns.items():
        write_recording(wholes[recording], spoken, lengths.get(sources[recording], 0))
    logger.info("Aligned %d of %d utterances into %s", len(aligned), len(examples), out)


def _of_files(files: list[str], split: str) -> list[Utterance]:
    """Files of one name, from different folders, get the folder's name in their ids."""
    utterances = []
    for path, name in short_ids(map(Path, files)).items():
        prefix = name.removesuffix("_".join(path.stem.split()))
        for each in load_corpus(path).split(split):
            recording = each.recording and prefix + each.recording
            utterances.append(dataclasses.replace(each, id=prefix + each.id, recording=recording))
    return utterances


def _align_all(recognizer: Recognizer, examples: list[Example]) -> list[Alignment]:
    def attempt(example: Example) -> Alignment | InputError:
        try:
            return align(recognizer, example)
        except InputError as error:
            return error

    results = list(progress(in_threads(attempt, examples), "Aligning", len(examples)))
    alignments = [result for result in results if isinstance(result, Alignment)]
    failures = [result for result in results if isinstance(result, InputError)]
    for failure in failures[0 if alignments else 1 :]:
        logger.warning("Skipping %s", failure)
    if not alignments:
        raise failures[0]
    return alignments


def _grid_paths(folder: Path, ids: Iterable[str]) -> dict[str, Path]:
    """An id may hold slashes, be very long or differ only in case; each gets a file in `folder`."""
    paths = {}
    uses: collections.Counter[str] = collections.Counter()
    for id in dict.fromkeys(ids):
        escaped = re.sub(r'^\.|[/\\:*?"<>|\x00-\x1f]', lambda match: f"%{ord(match[0]):02X}", id)
        name = escaped.encode(errors="replace")[-200:].decode(errors="ignore")
        uses[name.casefold()] += 1
        suffix = f"~{uses[name.casefold()]}" if uses[name.casefold()] > 1 else ""
        paths[id] = folder / f"{name}{suffix}.TextGrid"
    return paths
