"""Which form of MLLR adapts an SDCHMM fastest?

Fig. 2 of the letter on maximum likelihood distribution clustering (MLDC). A CDHMM is converted by
MLDC, and adapted to each test speaker from a few words: in the full space, by its codewords, or by
its link structure. The CDHMM's own MLLR is the rival. All this is done on the speech as it is, and
in a changed environment: a telephone channel with added noise.

A speaker's utterances are shuffled and halved. Each half is tested with a model adapted on the
first words of the other, so no utterance is both adapted on and tested by the same model.
"""

import functools
import random
import sys
from collections.abc import Iterator, Sequence

import numpy as np

import sdcjax
from sdcjax import Example, InputError
from sdcjax.adaptation import FORMS
from sdcjax.corpus import Distortion, minutes
from sdcjax.training.adapt import adapt
from sdcjax.training.adapt_speech import first_words

from . import common

QUICK = {"words": "1,11", "seconds": "30", "prototypes": 16, "test_seconds": 10}

SYSTEMS = {
    "full": "full space",
    "codeword": "codeword",
    "link": "link structure",
    "cdhmm": "CDHMM MLLR",
}
ENVIRONMENTS = "same", "changed"
TELEPHONE = 300.0, 3400.0
PAPER_WORDS, PASSES = 11, 3


def define(add: common.Flags) -> None:
    add.grid("words", "1,3,6,11", "Adaptation words.")
    add.grid("seconds", "120", "Longer amounts of adaptation speech, or all that there is.")
    add.grid("environments", "same,changed", "Where the speakers are.", ENVIRONMENTS)
    add.number("snr", 15.0, "The changed environment's white noise, in dB.", positive=False)
    add.integer("streams", None, "Streams of correlated features. Default: one for each feature.")
    add.integer("prototypes", 64, "Prototypes in each stream.")
    add.integer("test_seconds", None, "Test on about this much of each speaker; adapt on the rest.")
    add.integer("long_passes", PASSES, "Passes over the longer amounts, which cost the most.")
    add.switch("unsupervised", "Adapt on the words that the model recognises.")


def cells(study: common.Study) -> list[common.Cell]:
    flags = study.flags
    study.check_sizes(flags.streams or study.tasks[0].front_end.dimension, flags.prototypes)
    grid = functools.partial(study.grid, measure, None, environment=flags.environments)
    return (
        grid(system=("cdhmm", "sdchmm"), max_words=0, seconds=0)
        + grid(system=SYSTEMS, max_words=flags.words, seconds=0, seed=study.seeds)
        + grid(system=SYSTEMS, max_words=0, seconds=flags.seconds, seed=study.seeds)
    )


def measure(
    study: common.Study,
    task: common.Task,
    environment: str,
    system: str,
    max_words: int,
    seconds: int,
    seed: int = 0,
) -> common.Outcome:
    flags, parent = study.flags, task.parent(study.options())
    start = parent.recognizer
    if system != "cdhmm":
        streams = flags.streams or task.front_end.dimension
        start = parent.using(parent.convert(streams, flags.prototypes).model)
    speech = task.test if environment == "same" else distorted(task, flags.snr)

    method = "full" if system == "cdhmm" else system
    passes = flags.long_passes if seconds else PASSES
    adapted = functools.partial(adapt, start, unsupervised=flags.unsupervised, passes=passes)

    outcomes, amounts = [], []
    for pool, test in trials(speech, flags.test_seconds):
        recognizer = start
        random.Random(seed).shuffle(pool)
        # The parent cuts the words, so that every system adapts on the same frames.
        heard = (
            first_words(parent.recognizer, pool, max_words)
            if max_words
            else first_seconds(pool, seconds)
        )
        if heard:
            try:
                recognizer = adapted(heard, method)
            except InputError:  # Nothing was recognised, so the speaker keeps the model as it is.
                heard = []
        amounts.append((sum(len(example.words) for example in heard), 60 * minutes(heard)))
        outcomes.append(task.score(recognizer, test))
    if not outcomes:
        raise InputError(f"no test speaker of {task.corpus.name} has two utterances")
    return common.Outcome(
        [name for outcome in outcomes for name in outcome.ids],
        np.concatenate([outcome.errors for outcome in outcomes]),
        np.concatenate([outcome.words for outcome in outcomes]),
        dict(zip(("words_heard", "seconds_heard"), np.mean(amounts, axis=0), strict=True)),
    )


def trials(
    speech: Sequence[Example], test_seconds: int | None
) -> Iterator[tuple[list[Example], list[Example]]]:
    """For each speaker, utterances to adapt on and others to test on."""
    for speaker in sorted({example.speaker for example in speech}):
        spoken = sorted((e for e in speech if e.speaker == speaker), key=lambda e: e.id)
        random.Random(speaker).shuffle(spoken)
        if len(spoken) < 2:
            continue
        if test_seconds:
            test = first_seconds(spoken[:-1], test_seconds)
            yield spoken[len(test) :], test
        else:
            yield spoken[::2], spoken[1::2]
            yield spoken[1::2], spoken[::2]


def first_seconds(examples: Sequence[Example], seconds: float) -> list[Example]:
    """Whole utterances, until they last `seconds`."""
    starts = np.cumsum([0, *(example.seconds for example in examples)])
    return list(examples[: int(np.searchsorted(starts, seconds))])


@functools.lru_cache(maxsize=1)
def distorted(task: common.Task, snr: float) -> list[Example]:
    corpus, wanted = task.corpus, {example.id for example in task.test}
    utterances = {u.id: u for split in corpus.splits or ["train"] for u in corpus.split(split)}
    chosen = [utterance for name, utterance in utterances.items() if name in wanted]
    return sdcjax.load_examples(chosen, task.front_end, distort=Distortion(snr, TELEPHONE))


def report(study: common.Study, results: common.Results, page: common.Report) -> None:
    flags = study.flags
    parts = {name: results.where(environment=name) for name in flags.environments}
    for name, part in parts.items():
        claims(name, part, sorted(set(flags.words)), page)

    # Amounts that the speakers cannot fill come to the same speech; one of them is shown.
    asked = [(n, 0) for n in flags.words] + [(0, s) for s in flags.seconds]
    heard = {results.mean("words_heard", max_words=n, seconds=s): (n, s) for n, s in asked}
    amounts = {x: {"max_words": n, "seconds": s} for x, (n, s) in sorted(heard.items())}
    title = "MLLR from a few words"
    with page.figure("rapid_adaptation", title, len(parts), squeeze=False) as panels:
        for axes, (name, part) in zip(panels[0], parts.items(), strict=True):
            for system, label in SYSTEMS.items():
                wers = [part.wer(system=system, **amount) for amount in amounts.values()]
                common.curve(axes, list(amounts), wers, label, band=system == "link")
            common.level(axes, unadapted(part, "sdchmm"), "SDCHMM, unadapted")
            common.level(axes, unadapted(part, "cdhmm"), "CDHMM, unadapted", linestyle=":")
            common.log_axis(axes, [x for x in (1, 3, 11, 30, 100, 300) if x <= max(amounts) + 1])
            axes.set(title=f"{name.capitalize()} environment", xlabel="Adaptation words")
            axes.set(ylabel="Word error rate (%)")
        panels[0, 0].figure.legend(
            *panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6
        )

    for name, part in parts.items():
        rows = [[0, 0, *(unadapted(part, system) for system in SYSTEMS)]]
        rows += [
            [f"{x:.0f}", part.mean("seconds_heard", **amount)]
            + [part.wer(system=system, **amount) for system in SYSTEMS]
            for x, amount in amounts.items()
        ]
        header = ["Words", "Seconds", *SYSTEMS.values()]
        page.table(f"Word error rates in the {name} environment", header, rows)


def unadapted(part: common.Results, system: str) -> common.Estimate:
    return part.wer(system="cdhmm" if system == "cdhmm" else "sdchmm", max_words=0, seconds=0)


def claims(name: str, part: common.Results, words: list[int], page: common.Report) -> None:
    def saving(system: str, count: int, baseline: str) -> common.Estimate:
        """The errors removed, in percent."""
        return (part.wer(system=system, max_words=count) / unadapted(part, baseline) - 1) * -100

    few = [count for count in words if count <= PAPER_WORDS] or words[:1]
    lead, most = f"{name.capitalize()} environment:", few[-1]
    for baseline, paper in (("sdchmm", "9%"), ("cdhmm", "20%")):
        saved = saving("link", most, baseline)
        claim = f"{lead} link structure at {most} words beats the unadapted {baseline.upper()}"
        page.claim(claim, f"{paper} fewer errors", f"{saved}% fewer", saved.above(0))

    mean = {f: common.Estimate.mean(part.wer(system=f, max_words=n) for n in few) for f in FORMS}
    for rival in ("full", "codeword"):
        gap = mean["link"] - mean[rival]
        claim = f"{lead} link structure beats {SYSTEMS[rival]} over {few[0]} to {most} words"
        page.claim(claim, "more rapid", f"{gap:+} points", gap.below(0))

    harms = {s: part.wer(system=s, max_words=few[0]) - unadapted(part, s) for s in SYSTEMS}
    worst = max(harms, key=lambda system: harms[system].low)
    page.claim(
        f"{lead} no method is significantly worse after {few[0]} word{'s' * (few[0] > 1)}",
        "not tested",
        f"at worst {harms[worst]:+} points ({SYSTEMS[worst]})",
        common.Verdict.FAILS if harms[worst].low > 0 else common.Verdict.HOLDS,
    )
    for system, label in SYSTEMS.items() if name == "changed" else ():
        saved = saving(system, most, system)
        claim = f"{lead} {label} at {most} words removes a fifth of the errors"
        page.claim(claim, "not tested", f"{saved}%", saved.at_least(20))


if __name__ == "__main__":
    sys.exit(common.main(sys.modules[__name__]))
