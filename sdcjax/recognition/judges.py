"""How each state fits a frame, measured against a few states that stand for all speech.

A device has no room for more than these judges. For commands Python uses the same ones, so that
both accept the same.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from sdcjax.recognition import confidence, misfits
from sdcjax.recognition.blocks import score_blocks
from sdcjax.recognition.paths import Scores, Strictness
from sdcjax.recognition.recognizer import Recognizer

_MOST_STATES, _FRAMES = 256, 4096
_PAUSE_FLOOR, _MOST_IN_A_STREAM = 0.44, 60


class Blend(NamedTuple):
    """What the fit of a word's state is made of, beside the fit of its phone's best judge."""

    own_share: float = 0.0
    """The share of the state's own fit, which also tells whether its neighbours are right."""
    steepness: float = 0.0
    """So many times the square of that is taken off, so that one wrong phone counts in a word."""
    like_silence: float = 0.0
    """What a frame loses if silence explains it best. In noise, any words would seem to fit."""
    like_garbage: float = 0.0
    """And if garbage does, as it does the bundled model's clipped speech."""


_COMMANDS = Blend(own_share=0.65, steepness=1.5, like_silence=0.5, like_garbage=0.5)
_STRICT = Strictness(onset=1, gap_weight=100, gap_most=150)
"""Both were chosen on the development speech of `experiments.calibrate`."""

Judge = Callable[[Scores], tuple[Scores, Scores | None]]
"""From log-likelihoods to the scores that a search maximises, and the fits that it sums."""


def judge_of(recognizer: Recognizer) -> Judge:
    """This model's. Emissions of your own have their spread taken frame by frame."""
    usual = misfits.usual_spread(recognizer.model.emissions)
    if usual and recognizer.language_model.is_closed:
        return _against_judges(recognizer, usual)
    unit = confidence.phone_fits(recognizer.tree, usual or 1)
    if usual:
        return lambda scores: (scores, unit(scores))
    return lambda x: (x, unit(x / (x.max(axis=1) - np.median(x, axis=1) + 1e-6)[:, None]))


def pause_floor(recognizer: Recognizer) -> float:
    """How many spreads silence can fall behind the best judge.

    Around a command, a pause takes in other talk and noise at this price. Otherwise the command's
    words would have to explain them.
    """
    return _PAUSE_FLOOR if recognizer.language_model.is_closed else math.inf


def blend_of(recognizer: Recognizer) -> Blend:
    return _COMMANDS if recognizer.language_model.is_closed else Blend()


def strictness_of(recognizer: Recognizer, stream: bool) -> Strictness:
    """A `stream` ends at a long gap anyway, and a device's few paths cannot outlast a high toll."""
    strict = _STRICT._replace(gap_most=_MOST_IN_A_STREAM) if stream else _STRICT
    return strict if recognizer.language_model.is_closed else Strictness()


def judges_of(
    recognizer: Recognizer, most_gaussians: float = math.inf
) -> Int[np.ndarray, " judges"]:
    """A few states whose scores come nearest to each phone's best, on frames drawn from the model.

    They are all the states of silence, one of each other phone, and then the most useful.
    """
    emissions, phones = recognizer.model.emissions, confidence.phones_of(recognizer.tree)
    drawn_from, frames = misfits.drawn_frames(emissions, _FRAMES)
    scores = np.concatenate(list(score_blocks(emissions, frames)))
    # A state is judged on its own phone's frames.
    own = phones[drawn_from][:, None] == phones
    behind = np.where(own, scores - scores.max(axis=1, keepdims=True), -np.inf)
    sizes = np.isfinite(np.asarray(emissions.log_weights)).sum(axis=1)  # type: ignore[union-attr]
    chosen, reached = [], np.full((len(frames), 1), -misfits.spread(scores), np.float32)
    gains = np.maximum(behind - reached, 0).sum(axis=0)

    def choose(state: int) -> None:
        rows, columns = own[:, state], phones == phones[state]
        reached[rows] = np.maximum(reached[rows], behind[rows, state, None])
        gains[columns] = np.maximum(behind[rows][:, columns] - reached[rows], 0).sum(axis=0)
        chosen.append(state)

    for phone in np.unique(phones):
        among = np.flatnonzero(phones == phone)
        for state in among if phone == 0 else [among[gains[among].argmax()]]:
            choose(int(state))
    while len(chosen) < _MOST_STATES and sizes[chosen].sum() < most_gaussians and gains.max() > 0:
        choose(int((gains / sizes.clip(1)).argmax()))
    return np.array(chosen)


def _against_judges(recognizer: Recognizer, spread: float) -> Judge:
    """Like `phone_fits`, but a state stands only against the judges, as in runtime/scorer.c."""
    phones, bests = confidence.phone_bests(recognizer.tree, judges_of(recognizer))
    floors = np.where(phones, np.inf, spread * pause_floor(recognizer)).astype(np.float32)
    blend = Blend._make(np.outer(blend_of(recognizer), phones > 0).astype(np.float32))
    garbage = np.unique(phones[recognizer.tree.state_phones == recognizer.tree.garbage])

    def judge(scores: Scores) -> tuple[Scores, Scores]:
        leader = (best := bests(scores)).max(axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):
            own, phone = (
                np.fmax(np.minimum((x - leader) / np.float32(spread), 0), confidence.WORST_FIT)
                for x in (scores, best)
            )
        fit, silence = np.maximum(own, phone[:, phones]), phone[:, :1] - confidence.WORST_FIT
        garbled = (phone[:, garbage] == 0).any(axis=1, keepdims=True)
        fit += blend.own_share * (own - fit) - blend.steepness * own**2
        fit -= blend.like_silence * silence + blend.like_garbage * garbled
        return np.maximum(scores, leader - floors), fit

    return judge
