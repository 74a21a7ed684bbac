"""Describe a model file: its kind, its size and its settings.

sdcjax info --model=converted.npz --json
"""

import json

from absl import flags

from sdcjax.cli import common
from sdcjax.emissions.model import Mixtures
from sdcjax.formats.acoustic import acoustic_bytes, encode
from sdcjax.formats.model_file import load_model
from sdcjax.tying import model_size, streams_of


def define(values: flags.FlagValues) -> None:
    add = common.Flags(values)
    add.model()
    add.switch("json", "Print JSON: gaussians, streams, prototypes, acoustic_bytes and more.")


def run(values: flags.FlagValues) -> None:
    recognizer = load_model(values.model)
    model, tree = recognizer.model, recognizer.tree
    reach = "cross-word" if tree.cross_word else "word-internal"
    report = {
        "kind": "CDHMM" if isinstance(model.emissions, Mixtures) else "SDCHMM",
        "context": f"{reach} triphone" if len(tree.subjects) else "mono",
        "phones": len(tree.phones),
        "states": tree.num_states,
        **model_size(model)._asdict(),
        "acoustic_bytes": acoustic_bytes(recognizer),
        "packed": "bits" in encode(model),
        "lexicon_words": len(recognizer.lexicon.pronunciations),
        "language_model_words": len(recognizer.language_model.words) - 2,
        "bigrams": len(recognizer.language_model.bigram),
        "language_weight": recognizer.language_weight,
        "word_penalty": recognizer.word_penalty,
        "front_end": recognizer.front_end.settings(),
        "stream_features": streams_of(model.emissions),
    }
    if values.json:
        return print(json.dumps(report))
    for name, value in report.items():
        if isinstance(value, dict):
            value = " ".join(f"{key}={setting}" for key, setting in value.items())
        elif isinstance(value, tuple):
            value = " | ".join(" ".join(map(str, stream)) for stream in value)
        print(
            f"{name.replace('_', ' '):<32}{round(value, 2) if isinstance(value, float) else value}"
        )
