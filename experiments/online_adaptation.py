"""Can a generalist become a specialist while in service?

Tables 1 to 4 and Fig. 1 of Bub and Höge (1998). Monophones trained on --generalist meet the task
--corpus, one utterance at a time, with speakers in random order. They adapt their means, split
their Gaussians, or both. Specialists trained on the task show how far there is to go. The update
rule and the threshold C′ are chosen on the task's held-out speakers. The paper's own systems have
its α of 0.1 and its placement of the children. A control splits as many Gaussians at random.
"""

import collections
import dataclasses
import functools
import itertools
import math
import random
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import sdcjax
from sdcjax import HMM, Corpus, Example, InputError, Recognizer
from sdcjax.adaptation import MapOptions, OnlineOptions, map_adapt, online_init, split_gaussians
from sdcjax.corpus import Distortion, minutes
from sdcjax.training import TrainingSet, cdhmms_from_labels
from sdcjax.training.adapt_online import adapt_online, expand_diphones

from . import common

QUICK = {
    "words": "50,200",
    "priors": "10",
    "alphas": "0.1",
    "thresholds": "1",
    "general_minutes": 2,
}

SYSTEMS = {
    "paper_adapt": "adaptation, as in the paper",
    "paper_both": "both, as in the paper",
    "paper_diphone": "diphones, as in the paper",
    "split": "splitting alone",
    "adapt": "adaptation",
    "both": "adaptation and splitting",
    "random": "adaptation and random splits",
    "diphone": "diphone adaptation",
    "merge": "both, with merging",
    "unsupervised": "both, unsupervised",
}
BASELINES = "generalist", "specialist", "diphone specialist"
PAPER_BASELINES = 6.9, 2.9, 2.1
PAPER_WERS = {
    2000: {"paper_adapt": 4.6, "paper_both": 4.3, "paper_diphone": 3.6, "split": 6.6},
    7000: {"paper_adapt": 4.6, "paper_both": 3.7, "paper_diphone": 2.7, "split": 6.5},
}
"""Tables 2 to 4, after so many words. The column nearest to our last is the one to judge by."""
PAPER_GROWTH = {2000: (28 / 6000, 48 / 6000), 7000: (148 / 6000, 354 / 6000)}
"""Of the Gaussians, with adaptation and without."""
PAPER_RULE = OnlineOptions(alpha=0.1, prior_frames=math.inf, keep_mean=True)
NO_UPDATE = dataclasses.replace(PAPER_RULE, alpha=0.0)
SHARES = 0.1, 0.3, 1.0
"""Of the task's speech, for the specialists of Fig. 1."""


def define(add: common.Flags) -> None:
    about = "The generalist's corpus. Default: --corpus itself, in noise and through a telephone."
    add.text("generalist", None, about)
    add.number("general_minutes", 40.0, "The generalist trains on up to this much speech.")
    add.grid("words", "100,500,2000,7000", "Test after this many words, or all that there are.")
    add.grid("priors", "10", "Values of σ²/σ₀² to try in the decaying update.", float)
    add.grid("alphas", "0.01,0.1", "Values of a constant α to try.", float)
    add.grid("thresholds", "0.5,1,2,4,8", "Values of C′ to try, in bits.", float)


def cells(study: common.Study) -> list[common.Cell]:
    flags = study.flags
    if flags.context != "mono":
        raise InputError("this study adapts monophones: leave --context at mono")
    if max(flags.alphas) > 1:
        raise InputError(f"--alphas has {max(flags.alphas):g}, but α cannot exceed 1")
    if flags.generalist and not study.corpus.has_lexicon:
        study.tasks = study.open(study.pronounced_as(general_corpus(study)), flags.folds)
    speech = general_speech(study, study.tasks[0]) if flags.generalist else None
    study.depends_on(speech, flags.priors, flags.alphas, flags.thresholds)
    marks = checkpoints(study)
    sizes = [2**n for n in range(flags.mixtures.bit_length())]
    return (
        study.grid(baseline, system=BASELINES)
        + study.grid(
            measure, system=SYSTEMS, seed=study.seeds, after_words=marks, tuned_at=marks[-1]
        )
        + study.grid(sized_specialist, system="sized", share=SHARES, mixtures=sizes)
    )


@functools.lru_cache(maxsize=1)
def general_corpus(study: common.Study) -> Corpus:
    return sdcjax.load_corpus(study.flags.generalist) if study.flags.generalist else study.corpus


@functools.lru_cache(maxsize=1)
def general_speech(study: common.Study, task: common.Task) -> list[Example]:
    """Random utterances whose words are all known, with the task's features and sample rate."""
    corpus, distortion = general_corpus(study), None
    utterances = [u for u in corpus.split("train") if all(w in corpus.lexicon for w in u.words)]
    if not study.flags.generalist:
        allowed = {example.id for example in task.material.train}
        utterances = [utterance for utterance in utterances if utterance.id in allowed]
        distortion = Distortion(15.0, (300.0, 3400.0))
    random.Random(0).shuffle(utterances)
    speech: list[Example] = []
    while utterances and minutes(speech) < study.flags.general_minutes:
        speech += sdcjax.load_examples(utterances[:16], task.front_end, distort=distortion)
        del utterances[:16]
    return speech


@functools.lru_cache(maxsize=1)
def generalist(study: common.Study, task: common.Task) -> Recognizer:
    """It gets the task's language, and a language weight and word penalty to go with it."""
    speech, lexicon = general_speech(study, task), general_corpus(study).lexicon
    if foreign := sorted(set(task.corpus.lexicon.phones) - set(lexicon.phones)):
        raise InputError(f"the generalist has no model for the task's phones {', '.join(foreign)}")

    states = task.states_per_phone

    def train() -> Recognizer:
        start = sdcjax.untrained(speech, task.front_end, lexicon, task.language_model, states)
        return sdcjax.train_cdhmm(start, speech, (), study.options())

    trained = common.store.recognizer(
        "generalist", (speech, lexicon, study.options(), states), train
    )
    start = dataclasses.replace(
        trained, lexicon=task.corpus.lexicon, language_model=task.language_model
    )
    return common.store.recognizer(
        "tuned", (start, task.key), lambda: sdcjax.tune(start, task.held_out)
    )


def baseline(study: common.Study, task: common.Task, system: str) -> common.Outcome:
    if system == "generalist":
        recognizer = generalist(study, task)
    else:
        recognizer = task.parent(study.options()).recognizer
    if system == "diphone specialist":
        # Most diphones are too rare for maximum likelihood, so the monophones are their prior.
        recognizer = expand_diphones(recognizer)
        data, model = TrainingSet(recognizer, task.material.everything), recognizer.model
        frames, priors = data.labelled(data.align(model)), MapOptions(variance_prior=50.0)
        for _ in range(3):
            model = map_adapt(recognizer.model, data.accumulate_labelled(model, frames), priors)
        recognizer = dataclasses.replace(recognizer, model=model)
    return task.score(recognizer, gaussians=sdcjax.model_size(recognizer.model).gaussians)


@functools.lru_cache(maxsize=1)
def specialists(study: common.Study, task: common.Task, share: float) -> dict[int, Recognizer]:
    """Of each size, trained on a share of the speech with the full specialist's alignment."""
    parent, speech = task.parent(study.options()), shuffled(task.material.everything, 0)
    data = parent.speech.subset(speech[: math.ceil(share * len(speech))])
    size, options = 2 ** (study.flags.mixtures.bit_length() - 1), study.options().update
    models = cdhmms_from_labels(data, parent.labels(data), size, options)
    return {mixtures: parent.using(model) for mixtures, model in models}


def sized_specialist(
    study: common.Study, task: common.Task, system: str, share: float, mixtures: int
) -> common.Outcome:
    recognizer = specialists(study, task, share)[mixtures]
    return task.score(recognizer, gaussians=sdcjax.model_size(recognizer.model).gaussians)


def shuffled(examples: Sequence[Example], seed: int) -> list[Example]:
    return random.Random(seed).sample(sorted(examples, key=lambda e: e.id), len(examples))


def checkpoints(study: common.Study) -> list[int]:
    total = min(sum(len(e.words) for e in task.material.everything) for task in study.tasks)
    return sorted({min(words, total) for words in study.flags.words})


def in_service(
    start: Recognizer, speech: Sequence[Example], options: OnlineOptions, unsupervised: bool = False
) -> Iterator[HMM]:
    """The model after each utterance."""
    state = online_init(start.model, None if options.threshold < math.inf else capacity(start))
    for step in adapt_online(start, state, speech, options, unsupervised=unsupervised):
        yield step[0].model


def split_at_random(
    start: Recognizer, speech: Sequence[Example], options: OnlineOptions, sizes: Sequence[int]
) -> Iterator[HMM]:
    """Like `in_service`, but lots decide which Gaussians split, until there are `sizes` of them.

    Every Gaussian with enough frames to be tested takes part, and its children are placed alike.
    """
    state, rng = online_init(start.model), np.random.default_rng(0)
    no_splits = dataclasses.replace(options, threshold=math.inf)
    for example, size in zip(speech, sizes, strict=True):
        [(state, _)] = adapt_online(start, state, [example], no_splits)
        capped = dataclasses.replace(options, threshold=0.0, max_gaussians=float(size))
        state = split_gaussians(state, capped, rng.random(state.frames.shape, np.float32))[0]
        yield state.model


def until(speech: Sequence[Example], words: int) -> Sequence[Example]:
    """Whole utterances, until they hold `words` words."""
    return speech[: int(np.searchsorted(np.cumsum([len(e.words) for e in speech]), words)) + 1]


def capacity(recognizer: Recognizer) -> int:
    return recognizer.model.emissions.log_weights.shape[1]


def held_out_wer(
    study: common.Study, task: common.Task, words: int, options: OnlineOptions
) -> float:
    """After adapting on `words` words of the other training speakers."""
    start, speech = generalist(study, task), shuffled(task.material.train, 0)

    def run() -> dict[str, float]:
        [model] = collections.deque(in_service(start, until(speech, words), options), maxlen=1)
        return {"wer": sdcjax.evaluate(dataclasses.replace(start, model=model), task.held_out).wer}

    key = start, task.key, options, words
    return float(common.store.arrays("online trial", key, run)["wer"])


def chosen(study: common.Study, task: common.Task, system: str, words: int) -> OnlineOptions:
    """Held-out errors choose the update rule without splits, and then the threshold for it."""
    flags = study.flags

    def best(candidates: list[OnlineOptions]) -> OnlineOptions:
        trial = functools.partial(held_out_wer, study, task, words)
        return min(candidates, key=trial) if len(candidates) > 1 else candidates[0]

    rules = [OnlineOptions(alpha=0.0, prior_frames=prior) for prior in flags.priors]
    rules += [OnlineOptions(alpha=alpha, prior_frames=math.inf) for alpha in flags.alphas]
    rule = NO_UPDATE if system == "split" else PAPER_RULE if "paper" in system else best(rules)
    if system in ("adapt", "diphone", "paper_adapt", "paper_diphone"):
        return rule
    thresholds = sorted(flags.thresholds, reverse=True)
    options = best([dataclasses.replace(rule, threshold=c) for c in thresholds])
    return dataclasses.replace(options, merge=system == "merge")


def service(
    study: common.Study, task: common.Task, system: str, seed: int, options: OnlineOptions
) -> dict[str, np.ndarray]:
    """The test `errors` at each checkpoint, and the model's `sizes` after each utterance."""
    start, marks = generalist(study, task), checkpoints(study)
    start = expand_diphones(start) if "diphone" in system else start
    speech = until(shuffled(task.material.everything, task.draw(seed)), marks[-1])
    due = [len(until(speech, words)) - 1 for words in marks]

    def run() -> dict[str, Any]:
        models = in_service(start, speech, options, system == "unsupervised")
        if system == "random":
            goal = service(study, task, "both", seed, options)["sizes"]
            models = split_at_random(start, speech, options, goal.tolist())
        errors, sizes = [], []
        for index, model in enumerate(models):
            sizes.append(np.isfinite(model.emissions.log_weights).sum())
            for _ in range(due.count(index)):
                errors.append(task.score(dataclasses.replace(start, model=model)).errors)
        return {"errors": errors, "sizes": sizes, "gaussians": np.take(sizes, due)}

    kind = system if system in ("unsupervised", "random") else None
    return common.store.arrays("online run", (start, speech, task.test, options, marks, kind), run)


def measure(
    study: common.Study, task: common.Task, system: str, seed: int, after_words: int, tuned_at: int
) -> common.Outcome:
    options, place = chosen(study, task, system, tuned_at), checkpoints(study).index(after_words)
    found = service(study, task, system, seed, options)
    rule = f"α = {options.alpha:g}" if options.prior_frames == math.inf else None
    return common.Outcome(
        [example.id for example in task.test],
        found["errors"][place],
        np.array([len(example.words) for example in task.test]),
        {
            "gaussians": found["gaussians"][place],
            "update": rule or f"σ²/σ₀² = {options.prior_frames:g}",
            "threshold": options.threshold,
            "draw": task.draw(seed),
        },
    )


def report(study: common.Study, results: common.Results, page: common.Report) -> None:
    marks = sorted(results.distinct("after_words"))
    final = {name: results.wer(system=name) for name in BASELINES}
    systems = {name: label for name, label in SYSTEMS.items() if results.where(system=name)}
    final |= {name: results.wer(system=name, after_words=marks[-1]) for name in systems}
    claims(final, results, page)
    states = study.flags.states_per_phone
    page.differs = f"Continuous speech, and {states} states a phone, of which none can be skipped"

    title = "A generalist meets a new task"
    with page.figure("online_adaptation", title, 2, size=(8, 4.2)) as (left, right):
        for system, colour in zip(systems, itertools.cycle(common.COLOURS)):
            style = "-" if list(systems).index(system) < len(common.COLOURS) else ":"
            part = results.where(system=system)
            wers = [part.wer(after_words=words) for words in marks]
            common.curve(
                left, marks, wers, SYSTEMS[system], system == "both", color=colour, ls=style
            )
            if "diphone" not in system and system != "random":  # Off the scale, or hidden.
                sizes = [part.mean("gaussians", after_words=words) for words in marks]
                right.plot(marks, sizes, marker=left.lines[-1].get_marker(), color=colour, ls=style)
        for name, style in zip(BASELINES, ("--", "-", "-."), strict=True):
            common.level(left, final[name], name, linestyle=style)
        for axes, label in ((left, "Word error rate (%)"), (right, "Gaussians")):
            common.log_axis(axes, marks)
            axes.set(xlabel="Adaptation words", ylabel=label)
        left.figure.legend(loc="outside lower center", ncols=4)

    def size(**settings: str | int) -> str:
        return f"{results.mean('gaussians', **settings):,.0f}"

    rows = [[name, final[name], size(system=name)] for name in BASELINES]
    about = "The generalist has heard none of the task's speech, and the specialists all of it."
    page.table("Baselines", ["System", "WER", "Gaussians"], rows, about)
    rows = [
        [
            label,
            ", ".join(results.distinct("update", system=system)),
            ", ".join(f"{c:g}" for c in results.distinct("threshold", system=system)),
            *(results.wer(system=system, after_words=words).value for words in marks[:-1]),
            final[system],
            size(system=system, after_words=marks[-1]),
        ]
        for system, label in systems.items()
    ]
    header = ["System", "Update", "C′", *(f"{words:,}" for words in marks), "Gaussians"]
    about = (
        "Update is the rule for the means, and C′ the threshold for a split in bits, as held-out "
        "speakers chose them in each fold. Gaussians are counted after the last word."
    )
    page.table("Word error rates after so many words", header, rows, about)

    with page.figure("specialists", "Specialists of each size") as axes:
        for share in SHARES:
            part = results.where(share=share)
            points = [part.where(mixtures=mixtures) for mixtures in part.distinct("mixtures")]
            x, wers = [p.mean("gaussians") for p in points], [p.wer() for p in points]
            common.curve(axes, x, wers, f"{share:.0%} of the speech")
        common.log_axis(axes)
        axes.set(xlabel="Gaussians", ylabel="Word error rate (%)")


def gap_closed(wers: dict[str, Any], system: str) -> Any:
    """The percentage of the way from the generalist to the specialist."""
    return (wers["generalist"] - wers[system]) / (wers["generalist"] - wers["specialist"]) * 100


def claims(final: dict[str, common.Estimate], results: common.Results, page: common.Report) -> None:
    last = max(results.values("after_words"))
    words = min(PAPER_WERS, key=lambda words: abs(math.log(words / last)))
    theirs = dict(zip(BASELINES, PAPER_BASELINES, strict=True)) | PAPER_WERS[words]
    page.text(f"The paper's figures are those after {words:,} words. Ours are after {last:,}.")
    gap = final["generalist"] - final["specialist"]
    for system in filter(final.__contains__, ("paper_adapt", "paper_both", "paper_diphone")):
        paper, closed = gap_closed(theirs, system), gap_closed(final, system)
        claim = f"{paper:.0f}% of the gap to the specialist is closed by {SYSTEMS[system]}"
        verdict = common.all_of([closed.at_least(paper), gap.above(0)])
        page.claim(claim, f"{paper:.0f}%", f"{closed:.0f}%", verdict, system == "paper_both")
    for claim, better, worse in (
        ("The paper's splitting improves its adaptation", "paper_both", "paper_adapt"),
        ("Splitting alone improves the generalist", "split", "generalist"),
        ("The specialist beats the generalist", "specialist", "generalist"),
        ("Diphones improve the specialist", "diphone specialist", "specialist"),
        ("Diphones improve adaptation", "paper_diphone", "paper_adapt"),
    ):
        fewer = round(100 - 100 * theirs[better] / theirs[worse], 1)
        if better in final:
            page.saves(claim, fewer, final[better], final[worse], headline=better == "paper_both")
    for claim, said, better, worse in (
        (
            "Unsupervised adaptation improves the generalist",
            "it does",
            "unsupervised",
            "generalist",
        ),
        ("Splitting at the two modes improves adaptation", "not tested", "both", "adapt"),
        ("Splits by entropy beat as many random splits", "not tested", "both", "random"),
    ):
        change = (final[better] / final[worse] - 1) * 100
        page.claim(claim, said, f"{change:+.0f}% errors", change.below(0))
    start = results.mean("gaussians", system="generalist")
    for system, limit in zip(("paper_both", "split"), PAPER_GROWTH[words], strict=True):
        sizes = results.values("gaussians", system=system, after_words=last)
        growth = common.Estimate.over(sizes) / start - 1
        claim = f"The model grows by at most {limit:.1%}: {SYSTEMS[system]}"
        page.claim(claim, f"{limit:.1%}", f"{growth:.1%}", growth.at_most(limit))
    cost = final["merge"] - final["both"]
    page.claim("Merging costs under a point", "future work", f"{cost:+} points", cost.at_most(1))

    sizes = results.distinct("mixtures")
    least, most = (
        results.wer(share=share, mixtures=sizes[len(sizes) // 2 - 1])
        - results.wer(share=share, mixtures=sizes[-1])
        for share in (SHARES[0], SHARES[-1])
    )
    page.claim(
        "Larger specialists gain more from more speech",
        "the best size grows",
        f"{most.value:+.1f} points against {least.value:+.1f}",
        (most - least).above(0),
    )


if __name__ == "__main__":
    sys.exit(common.main(sys.modules[__name__]))
