"""Describe a file of save_model or save_hmm: its kind, its size and its settings.

sdcjax info --model=converted.npz --json

acoustic_bytes are the Gaussians or codebooks, links and weights, with any transform or network, as
the file stores them. total_bytes adds all else that decoding needs: transitions, tree, lexicon,
language model and search network. memory_saving and the parameter reductions are the 1997 paper's
ratios, which take no account of packing.
"""

import json
from typing import Any

from absl import flags

from sdcjax.cli import common
from sdcjax.emissions.model import Emissions, Mixtures, SubspaceMixtures, hmm_of
from sdcjax.estimation import Classes
from sdcjax.formats import hmm_file
from sdcjax.formats.archive import kind_of
from sdcjax.formats.model_file import load_model
from sdcjax.recognition import Recognizer
from sdcjax.recognition.size import acoustic_bytes, count_bytes
from sdcjax.tying import Layout, model_size, streams_of

_KINDS = {Mixtures: "CDHMM", SubspaceMixtures: "SDCHMM"}


def define(values: flags.FlagValues) -> None:
    add = common.Flags(values)
    add.model()
    add.switch("json", "Print JSON: gaussians, streams, prototypes, acoustic_bytes and more.")


def _of_recognizer(recognizer: Recognizer) -> dict[str, Any]:
    model, tree = recognizer.model, recognizer.tree
    reach = "cross-word" if tree.cross_word else "word-internal"
    kind, parts = type(model.emissions), count_bytes(recognizer, whole=True)
    gaussian, bits = isinstance(model.emissions, Emissions), recognizer.bits
    return {
        "kind": _KINDS.get(kind, kind.__name__),
        "context": f"{reach} triphone" if len(tree.subjects) else "mono",
        "phones": len(tree.phones),
        "states": tree.num_states,
        **(model_size(model)._asdict() if gaussian else {}),
        "acoustic_bytes": acoustic_bytes(recognizer),
        "total_bytes": sum(parts.values()),
        "bytes_by_part": parts,
        "packed": bits is not None,
        **({"bits": bits._asdict()} if bits else {}),
        "lexicon_words": len(recognizer.lexicon.pronunciations),
        "language_model_words": len(recognizer.language_model.words) - 2,
        "bigrams": len(recognizer.language_model.bigram),
        "language_weight": recognizer.language_weight,
        "word_penalty": recognizer.word_penalty,
        "front_end": recognizer.front_end.settings(),
        **({"stream_features": streams_of(model.emissions)} if gaussian else {}),
    }


def _of_hmm(model: Any) -> dict[str, Any]:
    """What `save_hmm` wrote. Beside its Gaussians it needs only its transitions."""
    hmm, bits = hmm_of(model), Layout.of(hmm_of(model).emissions).bits
    graphs = getattr(model, "graphs", getattr(model, "graph", ()))
    parts = count_bytes(hmm) | {"transitions": sum(x.nbytes for x in (hmm.self_loop, *graphs))}
    return {
        "kind": _KINDS[type(hmm.emissions)],
        "states": len(hmm.self_loop),
        **({"classes": list(model.labels)} if isinstance(model, Classes) else {}),
        **model_size(hmm)._asdict(),
        "acoustic_bytes": acoustic_bytes(hmm),
        "total_bytes": sum(parts.values()),
        "bytes_by_part": parts,
        "packed": bits is not None,
        **({"bits": bits._asdict()} if bits else {}),
        "stream_features": streams_of(hmm.emissions),
    }


def run(values: flags.FlagValues) -> None:
    if kind_of(values.model) == hmm_file.KIND:
        report = _of_hmm(hmm_file.load_hmm(values.model))
    else:
        report = _of_recognizer(load_model(values.model, common.own_classes(values)))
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
