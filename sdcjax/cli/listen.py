"""Recognise live speech from standard input. Prints a line of JSON as each utterance ends.

  rec -q -t raw -r 16000 -c 1 -b 16 -e signed - | sdcjax listen --model=en --grammar=orders.jsgf

The input is 16-bit little-endian mono samples at the model's rate, with no header.
"""

import json
import sys

import numpy as np
from absl import flags

from sdcjax.cli import common
from sdcjax.errors import InputError
from sdcjax.recognition import Listener, Result

HEADERS = b"RIFF RF64 fLaC OggS FORM NIST .snd ID3\2 ID3\3 ID3\4".split()
"""How audio files begin. The exported listen.c refuses the same."""
_MOST_BYTES = 1 << 14


def define(values: flags.FlagValues) -> None:
    add = common.Flags(values)
    add.model()
    add.language()
    add.search()
    add.rejection()
    add.pause()


def run(values: flags.FlagValues) -> None:
    recognizer = common.open_model(values)
    rate = recognizer.front_end.sample_rate
    raw = f"`sox FILE -t raw -r {rate} -c 1 -b 16 -e signed - | sdcjax listen ...`"
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError(f"listen reads samples from standard input, as in {raw}")
    limits = values.min_confidence, values.beam, values.max_active
    listener = Listener(recognizer, *limits, values.pause, values.rules)
    waiting = sys.stdin.buffer.read(4)
    if waiting in HEADERS:
        raise InputError(f"standard input has a file's header; give raw samples, as in {raw}")
    while more := sys.stdin.buffer.read1(_MOST_BYTES):  # type: ignore[union-attr]
        waiting += more
        samples = np.frombuffer(waiting, "<i2", len(waiting) // 2)
        waiting = waiting[samples.nbytes :]
        _print(listener.feed(samples))
    _print(listener.finish())


def _print(results: list[Result]) -> None:
    for result in results:
        print(json.dumps(result.to_json()), flush=True)
