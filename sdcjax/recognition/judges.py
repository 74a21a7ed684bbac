"""How each state fits a frame, measured against a few states that stand for all speech.

A device has no room for more than these judges. For commands Python uses the same ones, so that
both accept the same.
"""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Int

from sdcjax.language.grammar import Grammar
from sdcjax.recognition import confidence, misfits
from sdcjax.recognition.blocks import score_blocks
from sdcjax.recognition.paths import Scores
from sdcjax.recognition.recognizer import Recognizer

_MOST_STATES, _FRAMES = 256, 4096
_PAUSE_FLOOR = 0.55
_LIKE_SILENCE = 0.15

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

    Under a grammar a pause takes in other talk and noise at this price. Otherwise the grammar's
    optional words would have to explain them.
    """
    return _PAUSE_FLOOR if isinstance(recognizer.language_model, Grammar) else math.inf


def like_silence(recognizer: Recognizer) -> float:
    """What a frame of a command loses of its fit if silence explains it best.

    In noise alone all phones score about alike, so that any words would seem to fit.
    """
    return _LIKE_SILENCE * recognizer.language_model.is_closed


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
    losses = np.where(phones, like_silence(recognizer), 0).astype(np.float32)

    def judge(scores: Scores) -> tuple[Scores, Scores]:
        leader = (best := bests(scores)).max(axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):
            behind = (np.maximum(scores, best[:, phones]) - leader) / np.float32(spread)
        fit = np.fmax(np.minimum(behind, 0), confidence.WORST_FIT)
        silence = fit[:, phones.argmin(), None] - confidence.WORST_FIT
        return np.maximum(scores, leader - floors), fit - losses * silence

    return judge
