"""Recognise a split of a corpus and report the word error rate.

sdcjax score --model=converted.npz --corpus=an4 --json
sdcjax score --model=best_adapted.npz --corpus=an4 --adapt_speakers

Speech that the model was trained or adapted on counts only with --split=train.
"""

import json
import logging

from absl import flags

from sdcjax.cli import common
from sdcjax.corpus import Example, load_examples
from sdcjax.corpus._listing import role
from sdcjax.errors import InputError
from sdcjax.formats.transcripts import write_trn
from sdcjax.recognition import Recognizer, evaluate
from sdcjax.training.speaker_adaptive import evaluate_adapted

logger = logging.getLogger(__name__)


def define(values: flags.FlagValues) -> None:
    add = common.Flags(values)
    add.model()
    add.corpus()
    add.text("split", "test", "The part of the corpus to recognise.")
    add.switch("json", "Print JSON: wer (percent), errors, words and more.")
    add.text("out", None, "A folder for hyp.trn and ref.trn, which NIST's sclite reads.")
    add.switch("adapt_speakers", "Adapt to each speaker by fMLLR on a first pass; decode again.")
    add.language()
    add.search()


def run(values: flags.FlagValues) -> None:
    out = common.writable_folder(values.out, ["hyp.trn", "ref.trn"]) if values.out else None
    recognizer, corpus = common.open_model(values), common.open_corpus(values)
    utterances = corpus.split(values.split)
    examples = readable = load_examples(utterances, recognizer.front_end)
    if role(values.split) != "train":
        examples = _new_speech(values, recognizer, readable)
    score = evaluate_adapted if values.adapt_speakers else evaluate
    result = score(recognizer, examples, values.beam, values.max_active)
    if out:
        ids = [example.id for example in examples]
        write_trn(out / "hyp.trn", ids, result.hypotheses)
        write_trn(out / "ref.trn", ids, result.references)
    read = {example.id for example in readable}
    skipped = [utterance.id for utterance in utterances if utterance.id not in read]
    if values.json:
        names = "wer", "errors", "words", "substitutions", "deletions", "insertions"
        report = {name: getattr(result, name) for name in names}
        report |= {"utterances": len(examples), "skipped": skipped, "synthetic": corpus.synthetic}
        print(json.dumps(report))
    else:
        left_out = f"; {len(skipped)} unreadable utterances are not counted" if skipped else ""
        print(
            f"WER {result.wer:.2f}%{' on synthetic speech' * corpus.synthetic}: "
            f"{result.errors} errors in {result.words} words "
            f"({result.substitutions} substitutions, {result.deletions} deletions, "
            f"{result.insertions} insertions){left_out}"
        )


def _new_speech(
    values: flags.FlagValues, recognizer: Recognizer, examples: list[Example]
) -> list[Example]:
    """Where most speech is known, the rest is what training left out as faulty, and no test."""
    learnt = recognizer.has_learnt(examples)
    share = f"{learnt.sum()} of the {len(examples)} utterances"
    if 2 * learnt.sum() > len(examples):
        raise InputError(
            f"{values.corpus}: {values.model} was trained on {share} of --split={values.split}, so "
            "they are no test. Give new speech; --split=train scores the training speech"
        )
    if learnt.any():
        logger.warning("Leaving out %s, on which %s was trained", share, values.model)
    return [example for example, known in zip(examples, learnt, strict=True) if not known]
