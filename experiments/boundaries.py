"""How far the word boundaries of `align` lie from those that TIMIT's phoneticians labelled.

  python -m experiments.boundaries --timit=nltk_data/corpora/timit --lexicon=cmudict.dict

The aligner's one constant for boundaries was chosen on the odd dialect regions of NLTK's sample.
"""

import re
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from absl import flags

import sdcjax
from sdcjax.cli import common, process
from sdcjax.corpus import Utterance
from sdcjax.text import numbered_lines

_RATE = 16000


def errors(recognizer: sdcjax.Recognizer, labels: Path) -> np.ndarray:
    """Milliseconds by which each word of a `.wrd` file starts and ends too late."""
    rows = [line.split() for _, line in numbered_lines(labels)]
    audio = labels.with_suffix(".WAV" if labels.suffix.isupper() else ".wav")
    said = Utterance(str(labels), labels.parent.name, tuple(row[2] for row in rows), audio)
    (example,) = sdcjax.load_examples([said], recognizer.front_end)
    found = np.array([word[1:] for word in sdcjax.align(recognizer, example).words])
    return 1000 * (found - np.array([row[:2] for row in rows], float) / _RATE)


def main(arguments: Sequence[str]) -> None:
    if {"--help", "-h"} & set(arguments):
        return print(__doc__)
    add = common.Flags(values := flags.FlagValues())
    add.text("timit", None, "A folder with TIMIT's .wrd and .wav files below it.", required=True)
    add.text("model", "en", "The model file, or en for the bundled English one.")
    add.language()
    add.parse(arguments)
    if not (files := sorted(Path(values.timit).rglob("*.[wW][rR][dD]"))):
        raise sdcjax.InputError(f"{values.timit}: holds no .wrd file")
    recognizer = common.open_model(values)
    found = {path: errors(recognizer, path) for path in files}
    for name, regions in ("odd regions", "1357"), ("even regions", "2468"), ("all", "1-8"):
        if part := [e for path, e in found.items() if re.search(f"(?i)/dr[{regions}]", str(path))]:
            late = np.concatenate(part)
            mean, bias = abs(late).mean(), late.mean()
            print(f"{name}: {len(late)} words, off by {mean:.1f} ms, and {bias:+.1f} ms late")


if __name__ == "__main__":
    sys.exit(process.guard("boundaries", lambda: main(sys.argv[1:])))
