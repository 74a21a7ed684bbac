"""How many spoken orders does a small model get right, and how often does it act on other sounds?

Models hear orders under a grammar, clean and in noise, and then other speech and noise alone.
They hear each recording on its own, as one stream, and as the C program of a device. The other
speech is also heard under a grammar of single words. PocketSphinx stands beside them.
"""

import functools
import sys
from pathlib import Path
from typing import Any

import numpy as np

import sdcjax
from sdcjax import InputError
from sdcjax.formats.device.project import missing_tools
from sdcjax.language.grammar import parse_grammar
from sdcjax.recognition.results import GRAMMAR_MIN_CONFIDENCE

from . import common
from .common.orders import RATE, Clip, Orders
from .systems import devices, listeners

QUICK = {"snr": "12", "ways": "decode", "test_minutes": 1}
WAYS = "decode", "listen", "device", "pocketsphinx"
WORDS = "yes,no,go,stop,start,help,repeat,enter"
_TALKERS_DECIBELS = 18
_THRESHOLDS = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95])
_EMULATED_CLIPS, _MOST_COMMANDS_MISSED = 8, 0.1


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
    def tasks(self) -> list[Any]:
        return self.orders.clean

    @functools.cached_property
    def facts(self) -> dict[str, Any]:
        tested = f"Tested on {len(self.orders.clean)} orders of the {self.flags.split} split"
        tested += " in synthetic noise" * (self.flags.split != "test")
        tested += f", and {len(self.others)} other utterances" * bool(self.others)
        tested += f"; {self.flags.seeds} seed{'s' * (self.flags.seeds > 1)} for the noise."
        return {"name": self.orders.folder.name, "synthetic": False, "tested_on": tested}

    def grammar(self, sounds: str) -> str:
        words = one_of(self.flags.words)
        return words if sounds == "words" else self.orders.grammar.read_text("utf-8")

    def recognizer(self, model: str, sounds: str) -> sdcjax.Recognizer:
        recognizer, lexicon = sdcjax.load_model(model), sdcjax.read_lexicon(self.orders.lexicon)
        if recognizer.front_end.sample_rate != RATE:
            raise InputError(f"{model}: this study needs a model for {RATE} samples a second")
        grammar = parse_grammar(self.grammar(sounds), str(self.orders.grammar))
        return sdcjax.with_grammar(recognizer, grammar, lexicon)


def define(add: common.Flags) -> None:
    add.text("models", "en", "Model files, parted by commas.")
    add.choice("split", "test", ("dev", "test"), "Which orders. dev is heard in synthetic noise.")
    add.text("others", None, "Corpora whose speech is no order, parted by commas.")
    add.text("words", WORDS, "The one-word commands.")
    add.grid("snr", "6,9,12,15,18,21,24", "Decibels of the orders over the noise.")
    add.grid("ways", ",".join(WAYS), "How the sounds are heard.", WAYS)


def cells(study: Study) -> list[common.Cell]:
    flags, models, grid = study.flags, study.flags.models.split(","), []
    recognizers = [study.recognizer(model, "orders") for model in models]
    study.depends_on(recognizers, study.orders.clean, study.others)
    conditions = [("clean", 0, 0), *[("others", 0, 0), ("words", 0, 0)] * bool(study.others)]
    conditions += [("noisy", snr, seed) for snr in flags.snr for seed in study.seeds]
    conditions += [("talkers", _TALKERS_DECIBELS, seed) for seed in study.seeds if study.others]
    conditions += [("noises", 0, seed) for seed in study.seeds]
    for way in flags.ways:
        for model in models[:1] if way == "pocketsphinx" else models:
            system = "PocketSphinx" if way == "pocketsphinx" else f"{Path(model).stem}, {way}"
            for sounds, snr, seed in conditions:
                run = functools.partial(measure, study, model, way, sounds, snr, seed)
                point = {"system": system, "sounds": sounds, "snr": snr, "seed": seed, "fold": 0}
                grid.append(common.Cell(point, run))  # type: ignore[arg-type]
    return grid


def one_of(words: str) -> str:
    """The grammar of `words`, which are parted by commas."""
    return f"#JSGF V1.0; grammar words; public <word> = {words.replace(',', '|')};"


def marked(clips: list[Clip], words: str) -> list[Clip]:
    """Those that are one of `words` become commands."""
    return [c._replace(slots={}) if c.text in words.lower().split(",") else c for c in clips]


def clips_of(study: Study, sounds: str, snr: int, seed: int) -> list[Clip]:
    """Each with the slots that it should fill, or None if it should be rejected."""
    if sounds == "words":
        return marked(study.others, study.flags.words)
    if sounds == "talkers":
        return study.orders.noisy(snr, seed, study.others)
    if sounds in ("clean", "others"):
        return study.orders.clean if sounds == "clean" else study.others
    return study.orders.noisy(snr, seed) if sounds == "noisy" else study.orders.noises(seed)


def is_right(guess: listeners.Guess, clip: Clip) -> bool:
    if clip.slots is None or not guess.text or clip.text not in ("", guess.text):
        return False
    return clip.slots.items() <= (guess.slots or {}).items()


def measure(study: Study, model: str, way: str, sounds: str, snr: int, seed: int) -> common.Outcome:
    """An error is a command that is rejected or wrong, or anything else that is accepted."""
    recognizer, clips = study.recognizer(model, sounds), clips_of(study, sounds, snr, seed)
    extra = [study.grammar(sounds)] if way == "pocketsphinx" else []
    guesses = getattr(listeners, way)(recognizer, clips, *extra)
    sure = np.array([guess.confidence * bool(guess.text) for guess in guesses])
    right = np.array(list(map(is_right, guesses, clips)))
    wanted = np.array([clip.slots is not None for clip in clips])
    accepted = sure >= GRAMMAR_MIN_CONFIDENCE
    taken = (sure >= _THRESHOLDS[:, None]) & (right | ~wanted)
    measures: dict[str, Any] = {"sure": sure, "taken": taken.sum(axis=1), "clips": len(clips)}
    if sounds == "words" and wanted.any() and not wanted.all():
        measures["commands_taken"] = 100 * np.mean((right & accepted)[wanted])
        measures["others_taken"] = 100 * np.mean(accepted[~wanted])
        needed = np.quantile((sure * right)[wanted], _MOST_COMMANDS_MISSED, method="lower")
        measures["others_at_90"] = 100 * np.mean(sure[~wanted] >= needed) if needed else np.nan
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
        return part.wer(**settings) * -1 + 100

    curves = {n: [right(p, sounds="noisy", snr=r) for r in ratios] for n, p in systems.items()}
    rows = [
        [
            *(name, right(part, sounds="clean"), common.Estimate.mean(curves[name])),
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
