"""Fits the weights of `confidence.CLOSED` and `confidence.OPEN` for a model, and prints them.

  python -m experiments.calibrate --model=en --orders=orders --corpus=librispeech --others=an4

It also prints the least threshold at which at most 0.5% of the other sounds are taken for an order.
It hears only development speech, in synthetic noise and among other development talkers.
"""

import sys
from collections.abc import Iterator, Sequence

import numpy as np
from absl import flags

import sdcjax
from sdcjax.cli import common, process
from sdcjax.language.grammar import parse_grammar
from sdcjax.recognition import confidence, decoder
from sdcjax.recognition.paths import Path
from sdcjax.recognition.results import Reader

from .commands import WORDS, is_right, marked, one_of
from .common.orders import Clip, Orders
from .systems.listeners import Guess


def judged(recognizer: sdcjax.Recognizer, clips: Sequence[Clip]) -> Iterator[tuple[Path, bool]]:
    """The path of each clip that has words, and whether it is right."""
    search = decoder.Decoder(recognizer, fits=True)
    reader = Reader(recognizer, search.network, 0)
    features = [sdcjax.compute_features(clip.samples, recognizer.front_end) for clip in clips]
    paths = search.paths(decoder.state_scores(recognizer, features))
    for clip, (path,) in zip(clips, paths, strict=True):
        if path.words:
            result = reader.read(path, range(path.words[-1].end))
            yield path, is_right(Guess(result.text, result.slots), clip)


def run(values: flags.FlagValues) -> None:
    model, orders = sdcjax.load_model(values.model), Orders(values.orders, "dev")
    speech = orders.other_speech([values.corpus, values.others])
    others = speech + [clip for seed in (0, 2, 3) for clip in orders.noises(seed)]
    ordering = sdcjax.with_grammar(model, orders.grammar, sdcjax.read_lexicon(orders.lexicon))
    single = sdcjax.with_grammar(model, parse_grammar(one_of(WORDS)))
    noisy = [clip for decibels in (6, 12, 18, 24) for clip in orders.noisy(decibels, 0)]
    strays = list(judged(ordering, others))
    rows = [
        *judged(ordering, orders.clean + noisy + orders.noisy(18, 0, speech)),
        *strays,
        *judged(single, marked(others, WORDS)),
    ]
    spans = [(confidence.word_terms(span), right) for path, right in rows for span in path.words]
    sentences = [(confidence.sentence_terms(path), right) for path, right in rows]
    closed = confidence.Calibration._make(
        confidence.regression([terms for terms, _ in part], [right for _, right in part], prior)
        for part, prior in zip((spans, sentences), confidence.CLOSED, strict=True)
    )
    dev = sdcjax.load_examples(sdcjax.load_corpus(values.corpus).split("dev"), model.front_end)
    surest = np.sort([closed.of_sentence(path) for path, _ in strays])[::-1]
    print(f"Threshold: {surest[min(len(others) // 200, len(surest) - 1)]:.3f}")
    print(f"CLOSED = {closed}\nOPEN = {sdcjax.tune(model, dev).calibration}")


def main(arguments: Sequence[str]) -> None:
    add = common.Flags(values := flags.FlagValues())
    add.model()
    add.text("orders", None, "A folder of orders, as for the commands study.", required=True)
    add.text("corpus", None, "A corpus in the model's vocabulary, with a dev split.", required=True)
    add.text("others", None, "A corpus with one-word commands among its speech.", required=True)
    values(arguments)
    run(values)


if __name__ == "__main__":
    sys.exit(process.guard("calibrate", lambda: main(sys.argv)))
