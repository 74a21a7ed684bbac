"""PocketSphinx in a process that imports nothing else: MODEL FEATURE_FILE...

Prints the hypotheses, and the wall and CPU time of the decoding alone.
"""

import json
import sys
import time
from pathlib import Path

from pocketsphinx import Decoder


def main(model: str, *paths: str) -> None:
    language = {"dict": f"{model}/model.dict", "lm": f"{model}/model.arpa"}
    decoder = Decoder(hmm=model, loglevel="FATAL", **language)
    utterances, hypotheses = [Path(path).read_bytes() for path in paths], []
    start, cpu_start = time.perf_counter(), time.process_time()
    for features in utterances:
        decoder.start_utt()
        decoder.process_cep(features, full_utt=True)
        decoder.end_utt()
        best = decoder.hyp()
        hypotheses.append(best.hypstr.split() if best else [])
    print(json.dumps([hypotheses, time.perf_counter() - start, time.process_time() - cpu_start]))


if __name__ == "__main__":
    main(*sys.argv[1:])
