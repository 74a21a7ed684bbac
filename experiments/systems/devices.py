"""What a study's models cost on an emulated Cortex-M4, and how well the device's program hears."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import sdcjax
from sdcjax import InputError, Recognizer
from sdcjax.corpus import minutes
from sdcjax.formats.device.project import missing_tools

from ..common.orders import Clip
from ..common.reporting.report import Report
from ..common.reporting.results import Results
from ..common.running.flags import Flags
from ..common.study import Study
from ..common.tasks import Task
from . import listeners

COSTS = {
    "flash_bytes": "Flash (bytes)",
    "ram_bytes": "RAM (bytes)",
    "instructions_per_second": "Instructions for a second of audio",
}
_WERS = {"listen_wer": "WER of listen", "device_wer": "WER of the device"}
_HEARD_MINUTES, _EMULATED_CLIPS = 6.0, 10


def define(add: Flags) -> None:
    add.switch("device", "Adds each SDCHMM's flash, RAM and instructions on a Cortex-M4.")


def check(study: Study) -> None:
    """Refuses --device before any training, if it cannot work."""
    if study.flags.device and (missing := missing_tools()):
        raise InputError(f"--device needs {' and '.join(missing)}")
    if study.flags.device and study.tasks[0].front_end.kind != "mfcc":
        raise InputError(f"--device needs audio, and {study.corpus.name} has ready-made features")


def measures(study: Study, task: Task, recognizer: Recognizer) -> dict[str, Any]:
    """The costs, and the WERs on some test speech as one stream. Only an SDCHMM has them."""
    if not (study.flags.device and isinstance(recognizer.model.emissions, sdcjax.SubspaceMixtures)):
        return {}
    chosen = set(sdcjax.take_minutes(task.test, min(_HEARD_MINUTES, minutes(task.test))))
    speech = [example for example in task.test if example in chosen]
    pieces = listeners.stream([Clip(example.id, example.samples) for example in speech])
    some = np.concatenate(pieces[:: max(len(pieces) // _EMULATED_CLIPS, 1)])
    found: dict[str, Any] = sdcjax.emulate(recognizer, some)[1]._asdict()
    said = [word for example in speech for word in recognizer.lexicon.spell_all(example.words)]
    for name, hear in zip(_WERS, (listeners.in_python, listeners.in_c), strict=True):
        heard = [word for result in hear(recognizer, pieces) for word in result["text"].split()]
        found[name] = sdcjax.word_errors([said], [heard]).wer
    return found


def tabulate(page: Report, systems: Mapping[str, Results]) -> None:
    """A row for each of `systems` that has `measures`."""
    rows = [
        [name, *(f"{part.mean(cost):,.0f}" for cost in COSTS), *map(part.mean, _WERS)]
        for name, part in systems.items()
        if part.values("flash_bytes")
    ]
    page.table(
        "On an emulated Cortex-M4",
        ["System", *COSTS.values(), *_WERS.values()],
        rows,
        "Flash is the linked program with its model and language. RAM is static data, the "
        "listener's block and the deepest stack. No real board was used, and instructions are "
        f"not cycles. The WERs are of up to {_HEARD_MINUTES:g} minutes of the test speech as "
        "one stream, with a second between utterances.",
    )
