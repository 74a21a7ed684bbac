"""Four ways to hear clips under a grammar. Each gives its best guess at every clip, unrejected."""

import json
import re
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import sdcjax
from sdcjax import InputError, Recognizer
from sdcjax.formats.device.project import as_pcm
from sdcjax.language.automaton import END, START, word_automaton

from ..common.orders import RATE, Clip

_GAP = RATE
"""Samples between two clips of a stream."""


class Guess(NamedTuple):
    text: str = ""
    slots: dict[str, str] | None = None
    confidence: float = 0.0


def decode(recognizer: Recognizer, clips: Sequence[Clip]) -> list[Guess]:
    """Each clip on its own, as `sdcjax decode` hears it."""
    features = (sdcjax.compute_features(clip.samples, recognizer.front_end) for clip in clips)
    return [Guess(r.text, r.slots, r.confidence) for r in sdcjax.recognize(recognizer, features, 0)]


def listen(recognizer: Recognizer, clips: Sequence[Clip]) -> list[Guess]:
    """All clips as one stream, through `Listener`."""
    return _by_clip(in_python(recognizer, stream(clips)), clips)


def device(recognizer: Recognizer, clips: Sequence[Clip]) -> list[Guess]:
    """The same stream, through the exported C project."""
    return _by_clip(in_c(recognizer, stream(clips)), clips)


def in_python(recognizer: Recognizer, pieces: Sequence[np.ndarray]) -> list[dict[str, Any]]:
    """What `sdcjax listen` prints."""
    listener = sdcjax.Listener(recognizer, 0)
    results = [result for piece in pieces for result in listener.feed(piece)]
    return [result.to_json() for result in results + listener.finish()]


def in_c(recognizer: Recognizer, pieces: Sequence[np.ndarray]) -> list[dict[str, Any]]:
    """What the exported program prints, built for this machine."""
    samples = b"".join(piece.tobytes() for piece in pieces)
    with tempfile.TemporaryDirectory() as folder:
        sdcjax.write_c(folder, recognizer, 0)
        subprocess.run(["make"], cwd=folder, check=True, capture_output=True)
        heard = subprocess.check_output([Path(folder, "listen")], input=samples)
    return list(map(json.loads, heard.splitlines()))


def pocketsphinx(recognizer: Recognizer, clips: Sequence[Clip], grammar: str) -> list[Guess]:
    """PocketSphinx's own English model and dictionary. It is sure of any whole sentence."""
    try:
        from pocketsphinx import Decoder
    except ImportError as error:
        raise InputError("PocketSphinx is not installed; leave it out of --ways") from error
    # Its last pass, over a lattice, often ends in the middle of a grammar's sentence.
    decoder, guesses = Decoder(lm=None, bestpath=False, loglevel="FATAL"), []
    decoder.add_jsgf_string("task", re.sub(r"\{[^}]*\}", "", grammar))
    decoder.activate_search("task")
    for clip in clips:
        decoder.start_utt()
        decoder.process_raw(as_pcm(clip.samples).tobytes(), full_utt=True)
        decoder.end_utt()
        text = best.hypstr if (best := decoder.hyp()) else ""
        slots = _slots(recognizer, text.split()) if text else None
        guesses.append(Guess() if slots is None else Guess(text, slots, 1.0))
    return guesses


def stream(clips: Sequence[Clip]) -> list[np.ndarray]:
    """Each clip, and then a second in which its last tenth of a second goes back and forth."""
    tails = (np.pad(clip.samples[-RATE // 10 :], (0, _GAP), "reflect")[-_GAP:] for clip in clips)
    return [as_pcm(np.append(c.samples, tail)) for c, tail in zip(clips, tails, strict=True)]


def surest(results: list[dict[str, Any]], clips: Sequence[Clip]) -> list[dict[str, Any]]:
    """The surest result whose middle lies in each clip of a `stream`, or an empty one."""
    ends = np.cumsum([len(clip.samples) + _GAP for clip in clips]) / RATE
    chosen: list[dict[str, Any]] = [{}] * len(clips)
    for result in sorted(results, key=lambda result: result["confidence"]):
        chosen[np.searchsorted(ends, (result["start"] + result["end"]) / 2)] = result
    return chosen


def _by_clip(results: list[dict[str, Any]], clips: Sequence[Clip]) -> list[Guess]:
    chosen = surest(results, clips)
    return [Guess._make(r[name] for name in Guess._fields) if r else Guess() for r in chosen]


def _slots(recognizer: Recognizer, words: list[str]) -> dict[str, str] | None:
    """What the grammar makes of `words`, or None if they are no sentence of it."""
    automaton = word_automaton(recognizer.language_model)
    arcs, paths = automaton.arcs, dict[int, list[int]]({START: []})
    for word in words:
        paths = {
            automaton.targets[number]: [*path, number]
            for state, path in paths.items()
            for number in arcs.targets[arcs.sources == state]
            if automaton.words[number].lower() == word
        }
    for state, path in paths.items():
        if END in arcs.targets[arcs.sources == state]:
            tagged = list(zip(words, (automaton.slots[number] for number in path), strict=True))
            names = {name for _, tags in tagged for name in tags}
            return {name: " ".join(w for w, tags in tagged if name in tags) for name in names}
    return None
