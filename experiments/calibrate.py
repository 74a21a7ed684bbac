"""Fits the weights in `sdcjax.recognition.confidence`, and prints them.

  python -m experiments.calibrate --model=en --orders=orders --commands=commands \\
      --corpus=librispeech --others=an4

That gives weights near `CLOSED_LIVE` and `OPEN`. `CLOSED` takes --lenience=3 and three models of
LibriSpeech: those of `sdcjax train` with --context=mono and --context=triphone, and Kaldi's tri2b.

It hears only development speech, under short and long grammars, and in synthetic conditions. Wrong
answers come from words that a grammar lacks, words that were left out, and other speech and noise.
Some of it is heard as a stream, which the listener cuts into pieces.
"""

import collections
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from absl import flags

import sdcjax
from sdcjax.cli import common, process
from sdcjax.language.grammar import parse_grammar
from sdcjax.recognition import confidence, decoder
from sdcjax.recognition.confidence import Calibration
from sdcjax.recognition.judges import judge_of
from sdcjax.recognition.paths import Path
from sdcjax.recognition.results import COMMAND_MIN_CONFIDENCE, Reader, Result
from sdcjax.recognition.rivals import Rivals

from .commands import WORDS, has_invented, is_right, marked
from .common import sounds, trials
from .common.orders import Clip, Orders
from .common.trials import TALK_DECIBELS, Trial
from .systems import listeners

_PHRASES_A_GRAMMAR, _PRIOR_WEIGHT, _STRAY_SHARE = 25, 0.002, 0.001
_RIVAL_TERMS = 3
WEIGHTS = {
    **{"words": 6, "phrases": 0.3, "misquoted": 0.3, "other sounds": 8},
    **{"nearly": 0.1, "nearly phrases": 0.1},
    **{"orders": 30, "orders anywhere": 3, "orders among talk": 3},
    **{"unwoken orders": 5, "two orders": 4, "streamed talk": 3, "streamed words among talk": 2},
    **{"streamed orders": 3, "streamed orders among talk": 3},
}
"""What an answer counts in a kind of trial that has few or many. In the others it counts one.

So does a misheard order. It fits like a right one in the same noise, so more would reject both.
"""
NO_COMMANDS = "other sounds", "streamed talk", "two orders", "unwoken orders", "unwoken words"
"""The kinds of trial in which more is wrong than one word, so that no lenience excuses them."""


class Answer(NamedTuple):
    """What was heard in a clip."""

    kind: str
    wanted: bool
    right: bool
    words: list[tuple[float, ...]]
    """The terms of each word. There are none if nothing was heard."""
    sentence: tuple[float, ...]


def kinds_of_trial(values: flags.FlagValues) -> dict[str, list[Trial]]:
    rng, orders = np.random.default_rng(0), Orders(values.orders, "dev")
    speech, others = (orders.other_speech([name]) for name in (values.corpus, values.others))
    talkers = [clip.samples for clip in speech]

    def anywhere(clips: Sequence[Clip]) -> list[Clip]:
        return [c._replace(samples=sounds.anywhere(rng, c.samples, talkers)) for c in clips]

    def among_talk(clips: Sequence[Clip]) -> list[Clip]:
        return [
            c._replace(samples=sounds.among_talk(rng, c.samples, talkers, TALK_DECIBELS))
            for c in clips
        ]

    def shuffled(clips: Sequence[Clip]) -> list[Clip]:
        return [clips[number] for number in rng.permutation(len(clips))]

    def ordering(clips: Sequence[Clip]) -> Trial:
        return Trial(orders.grammar.read_text("utf-8"), clips)

    words = trials.read_words(values.commands, "dev")
    hard_words, hard_orders = anywhere(3 * words), ordering(anywhere(2 * orders.clean))
    short, long = trials.spoken(words), ordering(orders.clean)
    pieces = trials.phrases(sdcjax.load_model("en"), sdcjax.load_corpus(values.corpus), 0)
    count = len(pieces) // _PHRASES_A_GRAMMAR
    groups = [each[n::count] for each in (pieces, anywhere(pieces)) for n in range(count)]
    few_words = [clip for clip in pieces if len(clip.text.split()) <= 4]
    single, one_word = marked(others, WORDS), trials.one_of(WORDS.split(","))
    pairs = map(trials.joined, orders.clean[::2], orders.clean[1::2])
    loud = [c._replace(samples=sounds.clipped(c.samples, 30)) for c in orders.clean]
    return {
        "words": [short, Trial(one_word, [clip for clip in single if clip.slots is not None])],
        "words anywhere": [trials.spoken(hard_words)],
        "orders": [long],
        "orders anywhere": [hard_orders],
        "orders among talk": [
            ordering([c for n in (0, 1) for c in orders.noisy(TALK_DECIBELS, n, speech)])
        ],
        "clipped orders": [ordering(loud)],
        "woken": [*trials.woken(long, words), *trials.woken(trials.spoken(words[::3]), words)],
        "phrases": [trials.spoken(group) for group in groups],
        "lacking": [*trials.lacking(words), *trials.lacking(hard_words)],
        "unwoken orders": [*trials.unwoken(long), *trials.unwoken(hard_orders)],
        "unwoken words": [*trials.unwoken(short), *trials.unwoken(trials.spoken(hard_words[::3]))],
        "misquoted": [trials.misquoted(group, rng) for group in groups],
        "two orders": [ordering(trials.unwanted(list(pairs)))],
        "other sounds": [
            ordering(speech + others[::3] + orders.noises(0)),
            Trial(short.grammar, speech + orders.noises(1)),
            Trial(one_word, [clip for clip in single if clip.slots is None][::2]),
        ],
        "streamed words": [trials.spoken(shuffled(each)) for each in (words, hard_words[::3])],
        "streamed words among talk": [trials.spoken(shuffled(among_talk(words)))],
        "streamed orders": [ordering(hard_orders.clips[: len(orders.clean)])],
        "streamed orders among talk": [ordering(orders.noisy(TALK_DECIBELS, 2, speech))],
        "streamed talk": [
            *(Trial(grammar, speech) for grammar in (short.grammar, one_word)),
            Trial(one_word, [clip for clip in single if clip.slots is None][1::3]),
        ],
        "nearly": [trials.nearly(words[n::8], rng) for n in range(8)],
        "nearly phrases": [trials.nearly(few_words[n::count], rng) for n in range(count)],
    }


class Pieces(sdcjax.Listener):
    """A listener that keeps the path of each result."""

    def __init__(self, recognizer: sdcjax.Recognizer) -> None:
        super().__init__(recognizer, 0)
        self.paths: dict[tuple[float, float, float], Path] = {}

    def _judged(self, path: Path, frames: range, final: bool) -> Result:
        result = super()._judged(path, frames, final)
        self.paths[result.start, result.end, result.confidence] = path
        return result

    def surest(self, clips: Sequence[Clip]) -> list[Path]:
        """Of each clip's pieces, when all are heard as one stream."""
        results = [result for piece in listeners.stream(clips) for result in self.feed(piece)]
        chosen = listeners.surest([result.to_json() for result in results + self.finish()], clips)
        nothing = Path([], 0, 0, 0)
        return [self.paths[r["start"], r["end"], r["confidence"]] if r else nothing for r in chosen]


def answers(model: sdcjax.Recognizer, kinds: dict[str, list[Trial]]) -> Iterator[Answer]:
    """Each recording is scored once, however many grammars hear it on its own."""
    alone = [t for kind, each in kinds.items() if not kind.startswith("streamed") for t in each]
    clips = {id(clip.samples): clip.samples for trial in alone for clip in trial.clips}
    features = (sdcjax.compute_features(samples, model.front_end) for samples in clips.values())
    scores, judge = dict(zip(clips, decoder.state_scores(model, features), strict=True)), None
    for kind, trial in ((kind, trial) for kind, each in kinds.items() for trial in each):
        recognizer = sdcjax.with_grammar(model, parse_grammar(trial.grammar))
        search = decoder.Decoder(recognizer, judge=(judge := judge or judge_of(recognizer)))
        reader = Reader(recognizer, search.network, 0)
        if kind.startswith("streamed"):
            paths = Pieces(recognizer).surest(trial.clips)
        else:
            rivals, own = Rivals(recognizer), [scores[id(clip.samples)] for clip in trial.clips]
            paths = [
                rivals.tried(path, each, lambda some: [some.astype(np.float32)])
                for (path,), each in zip(search.paths(own), own, strict=True)
            ]
        for clip, path in zip(trial.clips, paths, strict=True):
            result = reader.read(path, range(path.words[-1].end if path.words else 0))
            words = [
                confidence.word_terms(span, reader.phones(span.word), not at)
                for at, span in enumerate(path.words)
            ]
            guess = listeners.Guess(result.text, result.slots)
            right = is_right(guess, clip) and not has_invented(guess, clip)
            rest = confidence.sentence_terms(path) if words else ()
            yield Answer(kind, clip.slots is not None, right, words, rest)


def log_confidences(calibration: Calibration, heard: Sequence[Answer]) -> jax.Array:
    """The logarithm of `Calibration.of_sentence`, for JAX."""
    owners = np.repeat(np.arange(len(heard)), [len(answer.words) for answer in heard])
    words = np.concatenate([answer.words for answer in heard]) @ jnp.asarray(calibration.word)
    rest = np.array([answer.sentence for answer in heard]) @ jnp.asarray(calibration.sentence)
    together = jax.ops.segment_sum(jax.nn.log_sigmoid(words), owners, len(heard))
    return together + jax.nn.log_sigmoid(rest)


def weight_of(answer: Answer, lenience: float) -> float:
    misheard = answer.wanted and not answer.right and "orders" in answer.kind
    weight = 1 if misheard else WEIGHTS.get(answer.kind, 1)
    return weight if answer.right or answer.kind in NO_COMMANDS else weight / lenience


def fitted(heard: Sequence[Answer], lenience: float) -> Calibration:
    """The likeliest weights. Only whole answers are labelled, and so teach their words too.

    Many words have no rivals, so the other weights must do without them. They are fitted first,
    and not on near words, which they cannot tell from an accent.
    """
    size = len(heard[0].words[0])
    weights, of_rivals = np.zeros((2, size + len(heard[0].sentence)))
    weights[[0, size]], of_rivals[size - _RIVAL_TERMS : size] = 2, 1
    distinct = [answer for answer in heard if "nearly" not in answer.kind]
    weights = refitted(distinct, lenience, weights, 1 - of_rivals)
    found = refitted(heard, lenience, weights, of_rivals).tolist()
    return Calibration(tuple(found[:size]), tuple(found[size:]))


def refitted(
    heard: Sequence[Answer], lenience: float, start: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """The weights of words and sentences in a row. Only those move where `free` is one."""
    right, counts = np.array([(x.right, weight_of(x, lenience)) for x in heard]).T

    @jax.jit
    @jax.value_and_grad
    def loss(steps: jax.Array) -> jax.Array:
        weights = start + free * steps
        calibration = Calibration._make(jnp.split(weights, [len(heard[0].words[0])]))
        sure = _STRAY_SHARE + (1 - 2 * _STRAY_SHARE) * jnp.exp(log_confidences(calibration, heard))
        likelihood = counts @ jnp.log(jnp.where(right, sure, 1 - sure))
        return _PRIOR_WEIGHT * weights @ weights - likelihood

    with jax.enable_x64():
        steps = scipy.optimize.minimize(loss, 0 * start, jac=True, method="BFGS").x
    return (start + free * steps).round(2)


def show(calibration: Calibration, found: Sequence[Answer]) -> None:
    """For each kind, the share of commands that are right, or of other sounds that are accepted."""
    heard, totals = [x for x in found if x.words], collections.Counter(x.kind for x in found)
    taken = np.exp(log_confidences(calibration, heard)) >= COMMAND_MIN_CONFIDENCE
    for kind, total in totals.items():
        own = np.array([x.kind == kind and (x.right or not x.wanted) for x in heard])
        kept, unrejected = (own & taken).sum() / total, own.sum() / total
        print(f"{kind}: {kept:.1%}, and without rejection {unrejected:.1%}")


def main(arguments: Sequence[str]) -> None:
    add = common.Flags(values := flags.FlagValues())
    add.text("model", None, "A model file, or several parted by commas.", required=True)
    add.text("orders", None, "A folder of orders, as for the commands study.", required=True)
    add.text("commands", None, "A folder of single words, as for that study.", required=True)
    add.text("corpus", None, "A corpus in the model's vocabulary, with a dev split.", required=True)
    add.text("others", None, "A corpus with one-word commands among its speech.", required=True)
    add.number("lenience", 1.0, "A wrong word counts so many times less.")
    add.parse(arguments)
    process.set_up()
    models, kinds = [*map(sdcjax.load_model, values.model.split(","))], kinds_of_trial(values)
    found = [answer for model in models for answer in answers(model, kinds)]
    show(closed := fitted([answer for answer in found if answer.words], values.lenience), found)
    print(f"For grammars and phrases: {closed}")
    dev = sdcjax.load_examples(sdcjax.load_corpus(values.corpus).split("dev"), models[0].front_end)
    print(f"For the first model's bigram: {sdcjax.tune(models[0], dev).calibration}")


if __name__ == "__main__":
    sys.exit(process.guard("calibrate", lambda: main(sys.argv[1:])))
