"""Grammars with the recordings that they should accept, and those that they should reject."""

import functools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import sdcjax
from sdcjax.corpus.audio import read_audio
from sdcjax.recognition.rivals import edit_distances

from . import sounds
from .orders import Clip
from .sounds import RATE

DIGITS = "zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"
WAKE_WORDS = "alexa", "computer", "jarvis"
TALK_DECIBELS = 18
_NEAREST = 20


class Trial(NamedTuple):
    grammar: str
    clips: Sequence[Clip]


def one_of(sentences: Sequence[str]) -> str:
    return f"#JSGF V1.0; grammar words; public <word> = {' | '.join(sentences)};"


def woken_by(word: str, grammar: str) -> str:
    """`grammar`, whose one public rule now begins with `word`."""
    return re.sub(r"(public <\w+> =)([^;]*);", rf"\1 {word} (\2);", grammar)


def unwanted(clips: Sequence[Clip]) -> list[Clip]:
    return [clip._replace(slots=None) for clip in clips]


def read_words(folder: str, split: str) -> list[Clip]:
    """The single words of a folder with a `manifest.csv`, each at a peak of a half."""
    return [
        Clip(each.id, sounds.peaking(read_audio(each.path, RATE), 0.5), {}, each.words[0].lower())
        for each in sdcjax.load_corpus(Path(folder, "manifest.csv")).split(split)
    ]


def read_digits(folder: str) -> list[Clip]:
    """The test takes of the Free Spoken Digit Dataset."""
    files = sorted(Path(folder).glob("recordings/?_*_[0-4].*"))
    return [Clip(f.stem, read_audio(f, RATE), {}, DIGITS[int(f.name[0])]) for f in files]


def untrimmed(clips: Sequence[Clip]) -> list[Clip]:
    """Clips that end with their word get a faint hiss, since a stream repeats a clip's end."""
    hiss = np.random.default_rng(0).normal(0, 1e-4, RATE // 10).astype(np.float32)
    return [clip._replace(samples=np.concatenate([clip.samples, hiss])) for clip in clips]


def spoken(clips: Sequence[Clip]) -> Trial:
    """The clips under the grammar of their own texts."""
    return Trial(one_of(sorted({clip.text for clip in clips})), clips)


def lacking(clips: Sequence[Clip]) -> Iterator[Trial]:
    """Each text in turn is taken out of that grammar, and its clips are played."""
    for text in (texts := sorted({clip.text for clip in clips})):
        own = unwanted([clip for clip in clips if clip.text == text])
        yield Trial(one_of([other for other in texts if other != text]), own)


def unwoken(trial: Trial) -> Iterator[Trial]:
    """A third of the clips under each wake word, which none of them begins with."""
    clips = unwanted([clip for clip in trial.clips if clip.text not in WAKE_WORDS])
    for number, word in enumerate(WAKE_WORDS):
        yield Trial(woken_by(word, trial.grammar), clips[number :: len(WAKE_WORDS)])


def woken(trial: Trial, words: Sequence[Clip]) -> Iterator[Trial]:
    """The same, with another speaker's wake word before each clip."""
    for number, word in enumerate(WAKE_WORDS):
        calls = [clip for clip in words if clip.text == word]
        pairs = zip(calls, trial.clips[number :: len(WAKE_WORDS)], strict=False)
        yield Trial(woken_by(word, trial.grammar), [joined(*pair) for pair in pairs])


def joined(first: Clip, second: Clip) -> Clip:
    samples = np.concatenate([sounds.peaking(clip.samples, 0.5) for clip in (first, second)])
    text = second.text and f"{first.text} {second.text}"
    return Clip(f"{first.id}+{second.id}", samples, second.slots, text)


def phrases(recognizer: sdcjax.Recognizer, corpus: sdcjax.Corpus, seed: int) -> list[Clip]:
    """The dev split, cut into phrases of one to six words."""
    rng, clips = np.random.default_rng(seed), []
    for example in sdcjax.load_examples(corpus.split("dev"), recognizer.front_end):
        words = sdcjax.align(recognizer, example).words
        cuts = np.cumsum(rng.integers(1, 7, len(words)))
        for start, end in zip(cuts, cuts[1:][cuts[1:] <= len(words)], strict=False):
            first, last = (int(RATE * x) for x in (words[start].start, words[end - 1].end))
            if last - first > RATE // 4:
                samples = np.pad(example.samples[first:last], RATE // 4)
                text = " ".join(each.label.lower() for each in words[start:end])
                quiet = sounds.mixed(samples, rng.normal(size=len(samples)), 50)
                clips.append(Clip(f"{example.id}-{start}", quiet, {}, text))
    return clips


def misquoted(clips: Sequence[Clip], rng: np.random.Generator) -> Trial:
    """Each text has a word that was not said: an extra one, or one in the place of another."""
    others, texts = [word for clip in clips for word in clip.text.split() if len(word) > 3], []
    for clip in clips:
        words = clip.text.split()
        at = rng.integers(len(words))
        words[at : at + rng.integers(2)] = [rng.choice([x for x in others if x not in words])]
        texts.append(" ".join(words))
    return Trial(one_of(texts), unwanted(clips))


def nearly(clips: Sequence[Clip], rng: np.random.Generator) -> Trial:
    """In each text, one word gives way to one of the bundled model's that sound most like it."""
    texts, model = sorted({clip.text for clip in clips}), _english()
    said = sdcjax.with_phrases(model, texts).lexicon.pronounce
    taken = {phones for text in texts for word in text.split() for phones in said(word)}
    others = [x for x in model.language_model.words if x.isalpha() and taken.isdisjoint(said(x))]
    spelt: list[Any] = [model.tree.spell(said(word)[0]) for word in others]

    def changed(words: list[str]) -> str:
        at = rng.integers(len(words))
        distances = edit_distances(model.tree.spell(said(words[at])[0]) or (), spelt)
        nearest = np.lexsort((rng.random(len(others)), distances))[:_NEAREST]
        words[at] = others[rng.choice(nearest)].lower()
        return " ".join(words)

    return Trial(one_of([changed(text.split()) for text in texts]), unwanted(clips))


_english = functools.cache(lambda: sdcjax.load_model("en"))
