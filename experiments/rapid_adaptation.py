"""Which method adapts an SDCHMM fastest?

Fig. 2 of the letter on maximum likelihood distribution clustering (MLDC). A CDHMM is converted by
MLDC, and adapted to each test speaker from a few words by MLLR without a prior: in the full space,
by its codewords, or by its link structure. The letter does not say how rich its transforms are, so
held-out speakers choose that for each amount of speech. Beside them stand the methods of `sdcjax
adapt`. All this is done on the speech as it is, and through a telephone channel with noise.

A speaker's utterances are shuffled and halved. Each half is tested with a model adapted on the
first words of the other, so no utterance is both adapted on and tested by the same model. With
--adapt_on=others, one model is adapted on training speakers in the same environment instead.
"""

import dataclasses
import functools
import random
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import sdcjax
from sdcjax import Example, InputError, Recognizer
from sdcjax.adaptation import MllrOptions
from sdcjax.corpus import Distortion, minutes
from sdcjax.training.adapt import adapt
from sdcjax.training.adapt_speech import first_words

from . import common
from .common import Estimate

QUICK = {
    "systems": "letter_full,letter_codeword,letter_link,auto",
    "words": "1,11",
    "seconds": "10",
    "environments": "changed",
    "prototypes": 16,
    "test_seconds": 10,
}


class System(NamedTuple):
    label: str
    method: str
    start: str = "sdchmm"
    """The unadapted system."""
    keywords: tuple[tuple[str, Any], ...] = ()
    """For `adapt`."""


_NO_PRIOR = (("mllr_options", MllrOptions(prior=False)),)
_UNSUPERVISED = (("unsupervised", True),)
_RICH = ("mllr_options", MllrOptions(variances=True)), ("classes", 16)
SYSTEMS = {
    "letter_full": System("full, no prior", "full", keywords=_NO_PRIOR),
    "letter_codeword": System("codeword, no prior", "codeword", keywords=_NO_PRIOR),
    "letter_link": System("link, no prior", "link", keywords=_NO_PRIOR),
    "letter_kmeans": System("link, no prior, k-means", "link", "kmeans", _NO_PRIOR),
    "full": System("full", "full"),
    "codeword": System("codeword", "codeword"),
    "link": System("link", "link"),
    "link_classes": System("link, classes and variances", "link", keywords=_RICH),
    "map": System("map", "map"),
    "enrol": System("enrol", "enrol"),
    "auto": System("auto", "auto"),
    "auto_unsupervised": System("auto, unsupervised", "auto", keywords=_UNSUPERVISED),
    "cdhmm": System("CDHMM, full", "full", "cdhmm"),
    "cdhmm_auto": System("CDHMM, auto", "auto", "cdhmm"),
}
ENVIRONMENTS = "same", "changed"
STRUCTURES = "bias", "diagonal", "block", "full"
TELEPHONE = 300.0, 3400.0
PAPER_WORDS, PASSES = 11, 3
_USUAL = "letter_full,letter_codeword,letter_link,full,codeword,link,auto,cdhmm"
_CONDITIONS = "adapt_on", "snr", "test_seconds", "long_passes", "unsupervised"
"""The flags that a trial on held-out speakers depends on, beside its model."""
_COLOURS = dict(
    zip(("link", "auto", "full", "codeword", "map", "enrol"), common.COLOURS, strict=False)
)


def define(add: common.Flags) -> None:
    add.grid("systems", _USUAL, "What adapts, and how.", tuple(SYSTEMS))
    add.choice("adapt_on", "speaker", ("speaker", "others"), "Each test speaker, or training ones.")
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
    study.check_sizes(flags.streams or study.tasks[0].width, flags.prototypes)
    if flags.adapt_on == "others" and flags["test_seconds"].present:
        raise InputError("--test_seconds goes with --adapt_on=speaker; use --test_minutes")
    starts = "cdhmm", "sdchmm", *(SYSTEMS[name].start for name in flags.systems)
    grid = functools.partial(study.grid, measure, None, environment=flags.environments)
    return (
        grid(max_words=0, seconds=0, system=starts)
        + grid(max_words=flags.words, seconds=0, seed=study.seeds, system=flags.systems)
        + grid(max_words=0, seconds=flags.seconds, seed=study.seeds, system=flags.systems)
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
    how, amount = SYSTEMS.get(system, System(system, "", system)), (max_words, seconds)
    if how.keywords != _NO_PRIOR:
        return adapted(study, task, environment, how, *amount, seed)

    def held_out_errors() -> dict[str, list[int]]:
        tried = (at_most(how, structure) for structure in STRUCTURES)
        found = (adapted(study, task.rehearsal, environment, each, *amount, 0) for each in tried)
        return {"errors": [outcome.errors.sum() for outcome in found]}

    start = unadapted_model(study, task.rehearsal, how.start)
    conditions = [study.flags[name].value for name in _CONDITIONS]
    key = start, task.key, environment, system, amount, conditions
    best = STRUCTURES[common.store.arrays("structures", key, held_out_errors)["errors"].argmin()]
    outcome = adapted(study, task, environment, at_most(how, best), *amount, seed)
    return dataclasses.replace(outcome, measures={**outcome.measures, "structure": best})


def at_most(system: System, structure: str) -> System:
    """`system` with this structure of transform, wherever its frames determine it."""
    least: Any = tuple(1e9 if at > STRUCTURES.index(structure) else 1.0 for at in range(4))
    return system._replace(keywords=(("mllr_options", MllrOptions(least, prior=False)),))


def adapted(
    study: common.Study,
    task: common.Task,
    environment: str,
    how: System,
    max_words: int,
    seconds: int,
    seed: int,
) -> common.Outcome:
    flags, start = study.flags, unadapted_model(study, task, how.start)
    keywords: dict[str, Any] = {
        "unsupervised": flags.unsupervised,
        "passes": flags.long_passes if seconds else PASSES,
        **dict(how.keywords),
    }
    outcomes, amounts = [], []
    for heard, test in sessions(study, task, environment, max_words, seconds, task.draw(seed)):
        recognizer = start
        if heard:
            try:
                recognizer = adapt(start, heard, how.method, **keywords)
            except InputError:  # Nothing was recognised, so the speaker keeps the model as it is.
                heard = []
        amounts.append((sum(len(example.words) for example in heard), 60 * minutes(heard)))
        outcomes.append(task.score(recognizer, test))
    if not outcomes:
        raise InputError(f"no test speaker of {task.corpus.name} has two utterances")
    words, lasting = np.mean(amounts, axis=0)
    return common.Outcome(
        [name for outcome in outcomes for name in outcome.ids],
        np.concatenate([outcome.errors for outcome in outcomes]),
        np.concatenate([outcome.words for outcome in outcomes]),
        {"words_heard": words, "seconds_heard": lasting, "draw": task.draw(seed)},
        system=common.store.digest([outcome.system for outcome in outcomes])[:8],
    )


@functools.lru_cache(maxsize=6)
def unadapted_model(study: common.Study, task: common.Task, name: str) -> Recognizer:
    parent = task.parent(study.options())
    if name == "cdhmm":
        return parent.recognizer
    streams = study.flags.streams or task.width
    clustering = "unweighted" if name == "kmeans" else "mldc"
    return parent.using(parent.convert(streams, study.flags.prototypes, clustering).model)


@functools.lru_cache(maxsize=2)
def sessions(
    study: common.Study, task: common.Task, environment: str, words: int, seconds: int, draw: int
) -> list[tuple[list[Example], list[Example]]]:
    """What each adapted model hears, and what tests it. Every system gets the same frames."""
    flags, parent = study.flags, task.parent(study.options())

    def there(speech: Sequence[Example]) -> list[Example]:
        return list(speech) if environment == "same" else distorted(task, speech, flags.snr)

    parts = [(sorted(task.material.train, key=lambda example: example.id), task.test)]
    found = []
    for pool, test in (
        parts if flags.adapt_on == "others" else trials(task.test, flags.test_seconds)
    ):
        random.Random(draw).shuffle(pool)
        if words:
            heard = first_words(parent.recognizer, (there([each])[0] for each in pool), words)
        else:
            heard = there(first_seconds(pool, seconds))
        found.append((heard, there(test)))
    return found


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


def distorted(task: common.Task, speech: Sequence[Example], snr: float) -> list[Example]:
    if not speech:
        return []
    chosen = [_utterances(task)[example.id] for example in speech]
    return sdcjax.load_examples(chosen, task.front_end, distort=Distortion(snr, TELEPHONE))


@functools.lru_cache(maxsize=2)
def _utterances(task: common.Task) -> dict[str, Any]:
    return {u.id: u for split in task.corpus.splits or ["train"] for u in task.corpus.split(split)}


def report(study: common.Study, results: common.Results, page: common.Report) -> None:
    flags = study.flags
    parts = {name: results.where(environment=name) for name in flags.environments}
    # Amounts that the speakers cannot fill come to the same speech; one of them is shown.
    asked = [(n, 0) for n in flags.words] + [(0, s) for s in flags.seconds]
    heard = {results.mean("words_heard", max_words=n, seconds=s): (n, s) for n, s in asked}
    amounts: dict[float, dict[str, Any]] = {
        x: {"max_words": n, "seconds": s} for x, (n, s) in sorted(heard.items())
    }
    systems = [name for name in SYSTEMS if results.where(system=name, **amounts[min(amounts)])]
    lasting = [results.mean("seconds_heard", **amount) for amount in amounts.values()]
    names = [
        f"{x:.0f} word{'s' * (x > 1.5)}, {s:.1f} s" for x, s in zip(amounts, lasting, strict=True)
    ]
    curves = {
        name: {s: [part.wer(system=s, **amount) for amount in amounts.values()] for s in systems}
        for name, part in parts.items()
    }

    page.differs = "Monophones" * (flags.context == "mono")
    title = f"Adapting to {'each speaker' if flags.adapt_on == 'speaker' else 'an environment'}"
    size = 3 + 2.5 * len(parts), 4.2
    with page.figure("rapid_adaptation", title, len(parts), size=size, squeeze=False) as panels:
        for axes, (name, part) in zip(panels[0], parts.items(), strict=True):
            for system, wers in curves[name].items():
                common.curve(axes, list(amounts), wers, SYSTEMS[system].label, **_look(system))
            common.level(axes, unadapted(part, "sdchmm"), "SDCHMM, unadapted", linestyle="-")
            common.level(axes, unadapted(part, "cdhmm"), "CDHMM, unadapted", linestyle=":")
            common.log_axis(axes, map(round, amounts))
            axes.set(title=f"{name.capitalize()} environment", xlabel="Adaptation words")
            axes.set(ylabel="Word error rate (%)")
        handles = panels[0, 0].get_legend_handles_labels()
        panels[0, 0].figure.legend(*handles, loc="outside lower center", ncols=2 + len(parts))

    gains = []
    for name, part in parts.items():
        if flags.adapt_on == "speaker":
            letter_claims(name, part, sorted(set(flags.words)), systems, page)
        if "auto" in systems:
            gains += auto_claims(name, names, unadapted(part, "sdchmm"), curves[name], page)
    if gains:
        header = ["Environment", "Speech", "Unadapted", "auto", "% fewer errors", "Best rival"]
        about = (
            "Speech is what each model adapts on. Unadapted, auto and the best rival are WERs. The "
            "rival is the best other method here that keeps the model tied."
        )
        page.table("What auto gains", [*header, "% fewer than it"], gains, about)
    for name, part in parts.items():
        rows = [
            [SYSTEMS[system].label, unadapted(part, SYSTEMS[system].start), *wers]
            for system, wers in curves[name].items()
        ]
        title, about = (
            f"Word error rates in the {name} environment",
            "Each column names the speech that is adapted on.",
        )
        page.table(title, ["System", "None", *names], rows, about)
    rows = [
        [name, SYSTEMS[system].label]
        + [", ".join(part.distinct("structure", system=system, **x)) for x in amounts.values()]
        for name, part in parts.items()
        for system in systems
        if part.values("structure", system=system)
    ]
    about = "Held-out speakers choose one in each fold."
    page.table("Structures of the transforms", ["Environment", "System", *names], rows, about)


def _look(name: str) -> dict[str, Any]:
    """A colour for each method, and a line for each variant of it."""
    system = SYSTEMS[name]
    plain = (
        "--" if system.keywords in (_NO_PRIOR, _UNSUPERVISED) else ":" if system.keywords else "-"
    )
    line = {"cdhmm": ":", "kmeans": "-."}.get(system.start, plain)
    return {"color": _COLOURS[system.method], "linestyle": line, "band": name == "auto"}


def unadapted(part: common.Results, start: str) -> Estimate:
    return part.wer(system=start, max_words=0, seconds=0)


def saving(new: Estimate, old: Estimate) -> Estimate:
    """The errors removed, in percent."""
    return (new / old - 1) * -100


def letter_claims(
    name: str, part: common.Results, words: list[int], systems: list[str], page: common.Report
) -> None:
    few = [count for count in words if count <= PAPER_WORDS] or words[:1]
    lead = f"{name.capitalize()} environment:"
    # Without the letter's own systems, those with a prior answer for them.
    prefix = "letter_" * ("letter_link" in systems)
    if (link := f"{prefix}link") not in systems:
        return
    label, last = SYSTEMS[link].label, part.wer(system=link, max_words=few[-1])
    for start, steps, fewer in ("sdchmm", "", 9), ("cdhmm", "MLDC and then ", 20):
        claim = f"{lead} {steps}{label} at {few[-1]} words beats the unadapted {start.upper()}"
        page.saves(claim, fewer, last, unadapted(part, start), headline=start == "cdhmm")

    for better, worse, claim, paper in (
        (link, f"{prefix}full", "link structure beats full space", "more rapid"),
        (link, f"{prefix}codeword", "link structure beats codeword", "more rapid"),
        ("letter_link", "letter_kmeans", "MLDC adapts better than k-means", "not tested"),
        ("link", "letter_link", "a prior improves link structure", "not tested"),
    ):
        if {better, worse} <= set(systems):
            a, b = (
                Estimate.mean(part.wer(system=s, max_words=n) for n in few) for s in (better, worse)
            )
            claim = f"{lead} {claim}, up to {few[-1]} words"
            page.lower(claim, paper, a - b, paper == "more rapid")


def auto_claims(
    name: str,
    amounts: list[str],
    before: Estimate,
    curves: dict[str, list[Estimate]],
    page: common.Report,
) -> list[list[object]]:
    """Gives a row for each amount. A rival is any other method that keeps the same model tied."""
    rivals = {
        SYSTEMS[system].label: wers
        for system, wers in curves.items()
        if SYSTEMS[system].start == "sdchmm" and SYSTEMS[system].method not in ("full", "auto")
    }
    harms = {
        f"{amount}, against {label}": wer - rival
        for label, wers in {"no adaptation": [before] * len(amounts), **rivals}.items()
        for amount, wer, rival in zip(amounts, curves["auto"], wers, strict=True)
    }
    worst = max(harms, key=lambda case: harms[case].low)
    page.claim(
        f"{name.capitalize()} environment: auto is never significantly worse than a tied rival",
        "not tested",
        f"at worst {harms[worst]:+} points ({worst})",
        common.Verdict.FAILS if harms[worst].low > 0 else common.Verdict.HOLDS,
    )
    rows: list[list[object]] = []
    for place, (amount, wer) in enumerate(zip(amounts, curves["auto"], strict=True)):
        rows.append([name, amount, before.value, wer.value, f"{saving(wer, before):.0f}", "", ""])
        if others := {label: wers[place] for label, wers in rivals.items()}:
            label, best = min(others.items(), key=lambda item: item[1].value)
            rows[-1][-2:] = f"{best.value:.1f} ({label})", f"{saving(wer, best):.0f}"
    return rows


if __name__ == "__main__":
    sys.exit(common.main(sys.modules[__name__]))
