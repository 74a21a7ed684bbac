"""List every problem of a corpus at once, before any training.

  sdcjax check --corpus=my_corpus.csv --lexicon=words.dict

The exit status is 1 if an utterance or a file cannot be used.
"""

from absl import flags

from sdcjax.cli import common
from sdcjax.corpus import check_corpus
from sdcjax.errors import InputError


def define(values: flags.FlagValues) -> None:
    add = common.Flags(values)
    add.corpus()
    add.language()


def run(values: flags.FlagValues) -> None:
    report = check_corpus(values.corpus, values.lexicon, values.lm)
    print(report)
    if not report.ok:
        raise InputError(f"{values.corpus}: has problems, listed above")
