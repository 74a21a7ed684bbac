"""How long adaptation takes once compiled, from features and words to the adapted model."""

import dataclasses
from functools import partial

import sdcjax
from sdcjax import HMM, Example, Recognizer, tying
from sdcjax.adaptation import FORMS, OnlineOptions, OnlineState, online_init
from sdcjax.corpus import minutes, take_minutes
from sdcjax.training.adapt import adapt
from sdcjax.training.adapt_online import adapt_online, expand_diphones
from sdcjax.training.adapt_speech import first_words

from ..common import trained_parent
from .rows import Row, figure, timed
from .timing import measure

WORDS, PROTOTYPES = 11, 64
ONLINE = {
    "means": OnlineOptions(),
    "means and splits": OnlineOptions(alpha=0.1, threshold=2.0),
    "means, splits and merges": OnlineOptions(alpha=0.1, threshold=2.0, merge=True),
}


def run(quick: bool) -> list[Row]:
    """Rows of wall time on synthetic speech, for monophones and for their diphones."""
    corpus = sdcjax.load_corpus("synthetic")
    monophones = trained_parent(corpus, sdcjax.TrainingOptions(mixtures=4 if quick else 16))
    speech = sdcjax.load_examples(corpus.split("test"), monophones.front_end)
    speech = take_minutes(speech, min(minutes(speech), 0.2 if quick else 1.0))
    recognizers = [monophones] if quick else [monophones, expand_diphones(monophones)]
    return [row for each in recognizers for row in _rows(each, speech, repeats=1 if quick else 3)]


def _rows(cdhmm: Recognizer, speech: list[Example], repeats: int) -> list[Row]:
    size = f"{sdcjax.model_size(cdhmm.model).gaussians:,} Gaussians"
    streams = tuple((feature,) for feature in range(cdhmm.front_end.dimension))
    tied = dataclasses.replace(
        cdhmm, model=tying.convert(cdhmm.model, None, streams, PROTOTYPES)[0]
    )
    words, rows = first_words(cdhmm, speech, WORDS), []

    for form in FORMS:
        timing = measure(partial(_rapid, tied, words, form), repeats)
        note = f"{60 * minutes(words):.1f} s of synthetic speech, three passes"
        rows.append(timed(f"Adapting {size} with {WORDS} words", form, timing, "< 0.5", note=note))
    for system, options in ONLINE.items():
        timing = measure(partial(_online, cdhmm, speech, options), repeats)
        work, speed = f"Online adaptation of {size}", 60 * minutes(speech) / timing.seconds
        row = timed(work, system, timing, note=f"{len(speech)} synthetic utterances")
        rows.append(row | figure(work, system, speed, "× real time", "≥ 50"))
    return rows


def _rapid(recognizer: Recognizer, words: list[Example], form: str) -> HMM:
    return adapt(recognizer, words, form).model


def _online(recognizer: Recognizer, speech: list[Example], options: OnlineOptions) -> OnlineState:
    state = online_init(recognizer.model)
    for step in adapt_online(recognizer, state, speech, options):
        state = step[0]
    return state
