"""Find the times of the words and phones of a corpus's transcripts.

  sdcjax align --model=cdhmm.npz --corpus=an4 --out=alignments

Writes words.ctm, phones.ctm and a TextGrid for each utterance.
"""

import collections
import logging
import re

from absl import flags

from sdcjax.cli import common
from sdcjax.corpus import Example
from sdcjax.errors import InputError
from sdcjax.estimation.parallel import in_threads
from sdcjax.formats.transcripts import write_ctm, write_textgrid
from sdcjax.progress import progress
from sdcjax.recognition import Alignment, align

logger = logging.getLogger(__name__)


def define(values: flags.FlagValues) -> None:
    add = common.Flags(values)
    add.model()
    add.corpus()
    add.text("out", None, "The folder to write to.", required=True)
    add.text("split", "test", "The part of the corpus to align.")
    add.language()


def run(values: flags.FlagValues) -> None:
    out, recognizer = common.writable(values.out, folder=True), common.open_model(values)
    examples = common.split_examples(values, recognizer)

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
    write_ctm(out / "words.ctm", alignments, "words")
    write_ctm(out / "phones.ctm", alignments, "phones")
    uses: collections.Counter[str] = collections.Counter()
    for alignment in alignments:
        name = _file_name(alignment.id)
        uses[name.casefold()] += 1
        suffix = f"~{uses[name.casefold()]}" if uses[name.casefold()] > 1 else ""
        write_textgrid(out / f"{name}{suffix}.TextGrid", alignment)
    logger.info("Aligned %d of %d utterances into %s", len(alignments), len(examples), out)


def _file_name(name: str) -> str:
    """An id may hold slashes or be very long; its file stays in the folder all the same."""
    escaped = re.sub(r'^\.|[/\\:*?"<>|\x00-\x1f]', lambda match: f"%{ord(match[0]):02X}", name)
    return escaped.encode(errors="replace")[-200:].decode(errors="ignore")
