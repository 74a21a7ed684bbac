"""How many spoken orders does a small model get right, and how often does it act on other sounds?

Models hear orders under a grammar, clean, clipped and in noise, and then other sounds alone.
They hear each recording on its own, as one stream, and as the C program of a device. The other
speech is also heard under a grammar of single words. PocketSphinx stands beside them.
With --commands they also hear short words, words that a grammar lacks, and a wake word.
"""

import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import sdcjax
from sdcjax import InputError
from sdcjax.corpus.audio import read_audio
from sdcjax.formats.device.project import missing_tools
from sdcjax.language.grammar import parse_grammar
from sdcjax.recognition.results import COMMAND_MIN_CONFIDENCE

from . import common
from .common import sounds as acoustics
from .common import trials
from .common.orders import RATE, Clip, Orders
from .common.trials import Trial
from .systems import devices, listeners

QUICK = {"snr": "12", "ways": "decode", "test_minutes": 1}
WAYS = "decode", "listen", "device", "pocketsphinx"
WORDS = "yes,no,go,stop,start,help,repeat,enter"
SHORT = {"short": "Clean", "room": "In a room", "talk": "Among talk", "digits": "Spoken digits"}
REFUSED = {
    "lacking": "A word that the grammar lacks",
    "nearly": "A word that sounds like a command",
    "unwoken": "A command without its wake word",
}
MISHEARD = {"clean": "Clean", "noisy": "In noise", "talkers": "Among talkers", "clipped": "Clipped"}
_WAKE_WORD, _TALKERS_DECIBELS, _OVERLOAD = "computer", trials.TALK_DECIBELS, 10
_THRESHOLDS = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95])
_EMULATED_CLIPS, _NEAR_GRAMMARS, _MOST_COMMANDS_MISSED = 8, 8, 0.1


class Study(common.Study):
    """Its --corpus is a folder of orders, which has slots and no transcripts."""

    @functools.cached_property
    def orders(self) -> Orders:
        orders = Orders(self.flags.corpus, self.flags.split)
        seconds = np.cumsum([len(clip.samples) / RATE for clip in orders.clean])
        orders.clean = orders.clean[
            : 1 + (seconds < 60 * (self.flags.test_minutes or np.inf)).sum()
        ]
        return orders

    @functools.cached_property
    def others(self) -> list[Clip]:
        return self.orders.other_speech(self.flags.others.split(",") if self.flags.others else [])

    @functools.cached_property
    def short(self) -> list[Clip]:
        return (
            trials.read_words(self.flags.commands, self.flags.split) if self.flags.commands else []
        )

    @functools.cached_property
    def tasks(self) -> list[Any]:
        return self.orders.clean

    @functools.cached_property
    def facts(self) -> dict[str, Any]:
        tested = f"Tested on {len(self.orders.clean)} orders of the {self.flags.split} split"
        tested += " in synthetic noise" * (self.flags.split != "test")
        tested += f", and {len(self.others)} other utterances" * bool(self.others)
        tested += f"; {self.flags.seeds} seed{'s' * (self.flags.seeds > 1)} for the noise."
        return {"name": self.orders.folder.name, "synthetic": False, "tested_on": tested}

    def recognizer(self, model: str, grammar: str) -> sdcjax.Recognizer:
        recognizer, lexicon = sdcjax.load_model(model), sdcjax.read_lexicon(self.orders.lexicon)
        if recognizer.front_end.sample_rate != RATE:
            raise InputError(f"{model}: this study needs a model for {RATE} samples a second")
        rules = parse_grammar(grammar, str(self.orders.grammar))
        return sdcjax.with_grammar(recognizer, rules, lexicon)


def define(add: common.Flags) -> None:
    add.text("models", "en", "Model files, parted by commas.")
    add.choice("split", "test", ("dev", "test"), "Which orders. dev is heard in synthetic noise.")
    add.text("others", None, "Corpora whose speech is no order, parted by commas.")
    add.text("commands", None, "A folder of single words, with manifest.csv and room.flac.")
    add.text("digits", None, "The folder of the Free Spoken Digit Dataset.")
    add.text("words", WORDS, "The one-word commands.")
    add.grid("snr", "6,9,12,15,18,21,24", "Decibels of the orders over the noise.")
    add.grid("ways", ",".join(WAYS), "How the sounds are heard.", WAYS)


def cells(study: Study) -> list[common.Cell]:
    flags, models, grid = study.flags, study.flags.models.split(","), []
    recognizers = [
        study.recognizer(model, study.orders.grammar.read_text("utf-8")) for model in models
    ]
    study.depends_on(recognizers, study.orders.clean, study.others, study.short)
    conditions = [("clean", 0, 0), ("clipped", 0, 0)]
    conditions += [("others", 0, 0), ("words", 0, 0)] * bool(study.others)
    conditions += [("noisy", snr, seed) for snr in flags.snr for seed in study.seeds]
    conditions += [("talkers", _TALKERS_DECIBELS, seed) for seed in study.seeds if study.others]
    conditions += [("noises", 0, seed) for seed in study.seeds]
    conditions += [(name, 0, 0) for name in ("short", "room", *REFUSED) if study.short]
    conditions += [("digits", 0, 0)] * bool(flags.digits)
    if study.short and study.others:
        conditions += [("wake", 0, 0), *(("talk", _TALKERS_DECIBELS, n) for n in study.seeds)]
    for way in flags.ways:
        for model in models[:1] if way == "pocketsphinx" else models:
            system = "PocketSphinx" if way == "pocketsphinx" else f"{Path(model).stem}, {way}"
            for sounds, snr, seed in conditions:
                run = functools.partial(measure, study, model, way, sounds, snr, seed)
                point = {"system": system, "sounds": sounds, "snr": snr, "seed": seed, "fold": 0}
                grid.append(common.Cell(point, run))  # type: ignore[arg-type]
    return grid


def marked(clips: list[Clip], words: str) -> list[Clip]:
    """Those that are one of `words` become commands."""
    return [c._replace(slots={}) if c.text in words.lower().split(",") else c for c in clips]


def trials_of(study: Study, sounds: str, snr: int, seed: int) -> list[Trial]:
    """Each clip has the slots that it should fill, or None if it should be rejected."""
    orders, short, rng = study.orders, study.short, np.random.default_rng(seed)
    ordering = functools.partial(Trial, orders.grammar.read_text("utf-8"))

    def changed(change: Callable[[np.ndarray], np.ndarray]) -> list[Trial]:
        return [trials.spoken([clip._replace(samples=change(clip.samples)) for clip in short])]

    match sounds:
        case "clean" | "others":
            return [ordering(orders.clean if sounds == "clean" else study.others)]
        case "noisy" | "talkers":
            return [ordering(orders.noisy(snr, seed, study.others if sounds == "talkers" else ()))]
        case "clipped":
            loud = functools.partial(acoustics.clipped, gain=_OVERLOAD)
            return [ordering([clip._replace(samples=loud(clip.samples)) for clip in orders.clean])]
        case "noises":
            return [ordering(orders.noises(seed))]
        case "words":
            words = study.flags.words
            return [Trial(trials.one_of(words.split(",")), marked(study.others, words))]
        case "room":
            room = read_audio(Path(study.flags.commands, "room.flac"), RATE)
            return changed(lambda speech: acoustics.in_room(speech, room))
        case "talk":
            talkers = [c.samples for c in orders.other_speech(study.flags.others.split(",")[:1])]
            return changed(lambda speech: acoustics.among_talk(rng, speech, talkers, snr))
        case "lacking":
            return list(trials.lacking(short))
        case "nearly":
            return [trials.nearly(short[n::_NEAR_GRAMMARS], rng) for n in range(_NEAR_GRAMMARS)]
        case "unwoken":
            return [*trials.unwoken(ordering(orders.clean)), *trials.unwoken(trials.spoken(short))]
        case "wake":
            calls = [clip for clip in short if clip.text == _WAKE_WORD]
            return [Trial(trials.one_of([_WAKE_WORD]), calls + study.others)]
    return [trials.spoken(trials.read_digits(study.flags.digits) if sounds == "digits" else short)]


def is_right(guess: listeners.Guess, clip: Clip) -> bool:
    if clip.slots is None or not guess.text or clip.text not in ("", guess.text):
        return False
    return clip.slots.items() <= (guess.slots or {}).items()


def has_invented(guess: listeners.Guess, clip: Clip) -> bool:
    """Whether it fills a slot that the speaker did not. `is_right` passes over that."""
    return not (guess.slots or {}).keys() <= (clip.slots or {}).keys()


def measure(study: Study, model: str, way: str, sounds: str, snr: int, seed: int) -> common.Outcome:
    """An error is a command that is rejected or wrong, or anything else that is accepted."""
    clips: list[Clip] = []
    guesses: list[listeners.Guess] = []
    for grammar, some in trials_of(study, sounds, snr, seed):
        if sounds == "digits" and way in ("listen", "device"):
            some = trials.untrimmed(some)
        recognizer, clips = study.recognizer(model, grammar), [*clips, *some]
        guesses += getattr(listeners, way)(recognizer, some, *[grammar] * (way == "pocketsphinx"))
    sure = np.array([guess.confidence * bool(guess.text) for guess in guesses])
    right = np.array(list(map(is_right, guesses, clips)))
    wanted = np.array([clip.slots is not None for clip in clips])
    accepted = sure >= COMMAND_MIN_CONFIDENCE
    taken = (sure >= _THRESHOLDS[:, None]) & (right | ~wanted)
    measures: dict[str, Any] = {"sure": sure, "taken": taken.sum(axis=1), "clips": len(clips)}
    if sounds == "words" and wanted.any() and not wanted.all():
        measures["commands_taken"] = 100 * np.mean((right & accepted)[wanted])
        measures["others_taken"] = 100 * np.mean(accepted[~wanted])
        needed = np.quantile((sure * right)[wanted], _MOST_COMMANDS_MISSED, method="lower")
        measures["others_at_90"] = 100 * np.mean(sure[~wanted] >= needed) if needed else np.nan
    if sounds in MISHEARD:
        invented = list(map(has_invented, guesses, clips))
        measures["misheard"] = 100 * np.mean(accepted & (~right | invented))
    if sounds in SHORT:
        measures["unrejected"] = 100 * right.mean()
    if sounds == "wake":
        hours = sum(len(clip.samples) for clip in clips if clip.slots is None) / RATE / 3600
        above = sure >= _THRESHOLDS[:, None]
        measures["missed"] = 100 - 100 * above[:, wanted].mean(axis=1)
        measures["alarms_an_hour"] = above[:, ~wanted].sum(axis=1) / hours
    if (way, sounds) == ("device", "clean") and not missing_tools():
        samples = np.concatenate(listeners.stream(clips[:_EMULATED_CLIPS]))
        measures |= sdcjax.emulate(recognizer, samples)[1]._asdict()
    if way != "pocketsphinx":
        measures["acoustic_bytes"] = sdcjax.acoustic_bytes(recognizer)
    errors, ids = np.where(wanted, ~(right & accepted), accepted), [clip.id for clip in clips]
    return common.Outcome(ids, errors.astype(int), np.ones(len(ids), int), measures, ids)


def report(study: Study, results: common.Results, page: common.Report) -> None:
    systems = {name: results.where(system=name) for name in results.distinct("system")}
    ratios = sorted(results.distinct("snr", sounds="noisy"))
    rejected = [name for name in ("others", "noises") if results.where(sounds=name)]

    talkers = [f"Right among talkers {_TALKERS_DECIBELS} dB quieter"] * bool(
        results.where(sounds="talkers")
    )

    def right(part: common.Results, **settings: Any) -> common.Estimate:
        return part.wer(**settings).complement()

    curves = {n: [right(p, sounds="noisy", snr=r) for r in ratios] for n, p in systems.items()}
    rows = [
        [
            *(name, right(part, sounds="clean"), right(part, sounds="noisy")),
            *[right(part, sounds="talkers") for _ in talkers],
            *(part.wer(sounds=sounds).value for sounds in rejected),
        ]
        for name, part in systems.items()
    ]
    taken = {"others": "Other speech accepted", "noises": "Noises accepted"}
    header = ["System", "Right when clean", "Right in noise", *talkers, *map(taken.get, rejected)]
    about = (
        "All figures are percentages at the default threshold. An order is right if it is accepted "
        "and each of its slots has exactly its words. The figure for noise is the mean over the "
        "ratios. Intervals are over recordings, since the speakers are not known."
    )
    page.table("Orders", list(map(str, header)), rows, about)
    report_misheard(systems, page)
    report_short(systems, page)
    traded = bool(results.values("taken"))
    with page.figure("commands", "Orders", 1 + traded, size=(5 + 3 * traded, 4)) as panels:
        noise, *trades = np.ravel(panels)
        for name, part in systems.items():
            common.curve(noise, ratios, curves[name], name, band=False)
            for trade in trades:
                trade.plot(*trade_off(part), color=noise.lines[-1].get_color(), marker=".")
        noise.set(xlabel="Speech over noise (dB)", ylabel="Orders right (%)")
        for trade in trades:
            trade.set(xlabel="Other sounds accepted (%)", ylabel="Orders missed (%)")
            trade.set(xlim=(-0.2, 8), ylim=(0, 40))
    words = {"commands_taken": "Commands right", "others_taken": "Other speech accepted"}
    words["others_at_90"] = "The same, at the threshold that gets 90% of commands right"
    tables = (
        ("One-word commands", words, "{:.1f}"),
        ("On an emulated Cortex-M4", devices.COSTS, "{:,.0f}"),
    )
    for title, columns, form in tables:
        having = {name: p for name, p in systems.items() if p.values(next(iter(columns)))}
        rows = [
            [name, *(form.format(part.mean(key)).replace("nan", "never") for key in columns)]
            for name, part in having.items()
        ]
        page.table(title, ["System", *columns.values()], rows)


def report_misheard(systems: dict[str, common.Results], page: common.Report) -> None:
    """The table of orders that an appliance would carry out wrongly."""
    first = next(iter(systems.values()))
    kinds = [sounds for sounds in MISHEARD if first.values("misheard", sounds=sounds)]
    rows = [
        [name, *(f"{part.mean('misheard', sounds=each):.1f}" for each in kinds)]
        for name, part in systems.items()
        if kinds
    ]
    about = (
        "These are the percentages of orders that were accepted with a slot wrong, missing or "
        f"added. Clipped ones were {_OVERLOAD} times too loud."
    )
    page.table("Orders misheard", ["System", *map(MISHEARD.__getitem__, kinds)], rows, about)


def report_short(systems: dict[str, common.Results], page: common.Report) -> None:
    """The tables of single words, and misses against false alarms for a wake word."""
    first = next(iter(systems.values()))

    def right(part: common.Results, sounds: str) -> str:
        unrejected = part.mean("unrejected", sounds=sounds)
        return f"{part.wer(sounds=sounds).complement()}; {unrejected:.1f}"

    tables: list[tuple[str, dict[str, str], Callable, str]] = [
        ("Single words right", SHORT, right, "The last figure of each is without rejection."),
        ("Wrongly accepted", REFUSED, lambda part, sounds: part.wer(sounds=sounds), ""),
    ]
    for title, columns, cell, about in tables:
        if kinds := [sounds for sounds in columns if first.where(sounds=sounds)]:
            rows = [[name, *(cell(part, each) for each in kinds)] for name, part in systems.items()]
            about = f"These are percentages at the default threshold. {about}".strip()
            page.table(title, ["System", *(columns[each] for each in kinds)], rows, about)
    if first.values("missed"):
        with page.figure(
            "wake_word", f"The wake word {_WAKE_WORD!r}, as the threshold moves"
        ) as axes:
            # Curves often coincide, so each is wider than the next.
            for width, (name, part) in zip(
                range(len(systems), 0, -1), systems.items(), strict=True
            ):
                alarms, missed = (part.values(key)[0] for key in ("alarms_an_hour", "missed"))
                axes.plot(alarms, missed, linewidth=2 * width, label=name)
                usual = _THRESHOLDS == COMMAND_MIN_CONFIDENCE
                axes.scatter(
                    alarms[usual], missed[usual], 80 * width, color=axes.lines[-1].get_color()
                )
            axes.set(xlabel="False alarms an hour of speech", ylabel="Missed (%)", ylim=(-1, None))


def trade_off(results: common.Results) -> tuple[np.ndarray, np.ndarray]:
    """False alarms and misses under the orders' grammar, as the threshold moves."""

    def taken(*sounds: str) -> np.ndarray:
        counts, clips = (
            np.sum([x for each in sounds for x in results.values(name, sounds=each)], axis=0)
            for name in ("taken", "clips")
        )
        return 100 * counts / clips

    return taken("others", "noises"), 100 - taken("clean", "noisy")


if __name__ == "__main__":
    sys.exit(common.main(sys.modules[__name__]))
