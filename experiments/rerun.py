"""Reruns every study of the manual, keeps the results in docs/results, and redraws the pages.

  python -m experiments.rerun --data=DIR              # or: make studies DATA=DIR
  python -m experiments.rerun --data=DIR --only=sweep-an4,clustering-an4

DIR holds an4, librispeech, orders, commands, fsdd and kaldi-models/librispeech. It all takes
about ten hours of one core. A killed run goes on where it was, and several can share the work
through --only.
"""

import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from absl import flags

from sdcjax import InputError
from sdcjax.cli import common, process

from . import pages

_AN4 = "--corpus={data}/an4 --folds=4"
_CHOSEN = f"{_AN4} --mixtures=32 --choose_size"
_LDA = "--context=triphone --features=lda"
_LIBRISPEECH = f"--corpus={{data}}/librispeech {_LDA}"
_KALDI = "--corpus={data}/librispeech --parent={out}/kaldi.npz"
_PAIRED = "--paired --timing_minutes=0.5"
_LETTER = "--context=triphone --nocross_word --mixtures=6"
_ORDERS = "--corpus={data}/orders --others={data}/librispeech,{data}/an4"

MODELS = {
    "kaldi": "import_model --format=kaldi --source={data}/kaldi-models/librispeech "
    "--lm={data}/librispeech/bigram.arpa",
    "triphones": "train --corpus={data}/librispeech --context=triphone",
    "live60": "train --corpus={data}/librispeech --live --budget=60000 --features=network",
}
"""The commands that make the model files which some runs name."""
RUNS = {
    "data_requirement-an4": f"{_AN4} --minutes=0.15,0.6,2.1,8.3,26",
    "variability-an4": _AN4,
    "stream_definition-an4": _CHOSEN,
    "sweep-an4": f"{_AN4} --mixtures=32 --streams=13,20,39 --prototypes=32,128,256 "
    "--timing_minutes=0.5",
    "sweep-librispeech": "--corpus={data}/librispeech --context=triphone --mixtures=4,16,88 "
    f"--streams=4,13,20,39 --prototypes=256,128,64,16 {_PAIRED}",
    "sweep-monophones": "--corpus={data}/librispeech --mixtures=24 --streams=13,20,39 "
    f"--prototypes=128,64,16 {_PAIRED}",
    "effectiveness-an4": _AN4,
    "effectiveness-an4-30s": f"{_AN4} --mixtures=16 --prototypes=64 --clustering=mldc "
    "--minutes=0.5 --seeds=5",
    "clustering-an4": f"{_AN4} {_LETTER}",
    "clustering-kaldi": f"{_KALDI} --prototypes=4,16,64 --clustering=mldc,unweighted",
    "context_dependent-librispeech": f"{_LIBRISPEECH} --choose_size --minutes=2,8,32",
    "rapid_adaptation-an4": f"{_CHOSEN} --words=1,3,11 --test_seconds=15 "
    "--systems=letter_full,letter_codeword,letter_link,link,auto",
    "rapid_adaptation-an4-noise": f"{_CHOSEN} --adapt_on=others --environments=changed "
    "--systems=link,link_classes,map,auto,auto_unsupervised --streams=20 --words=11 "
    "--seconds=15,60,240",
    "rapid_adaptation-librispeech": f"{_LIBRISPEECH} --choose_size --systems=link,auto --words=11",
    "online_adaptation-an4": f"{_AN4} --generalist={{data}}/librispeech --states_per_phone=6 "
    "--mixtures=8 --words=100,500,2500",
    "transfer-an4": f"{_AN4} --source={{data}}/librispeech --features=lda "
    "--minutes=0.5,4 --systems=transferred,auto,own,map,scratch,shuffled",
    "frontier-librispeech": f"{_LIBRISPEECH} --choose_size --budgets=25000,50000,100000,250000 "
    "--curves=tied,quantised --systems=parent",
    "frontier-librispeech-learnt": f"{_LIBRISPEECH} --choose_size --budgets=100000,200000 "
    "--curves=learnt,network --systems=parent",
    "frontier-librispeech-steps": f"{_LIBRISPEECH} --choose_size --curves=none --budget=100000 "
    "--systems=parent,parent_mmi,converted,converted_mmi,allocated,packed,half,other_half",
    "frontier-an4": f"{_AN4} --budgets=20000,64000 --curves=tied,learnt --systems=parent --device",
    "commands-orders": f"{_ORDERS} --commands={{data}}/commands --digits={{data}}/fsdd "
    "--ways=decode,device",
    "commands-sizes": "--corpus={data}/orders --models={out}/live60.npz,en "
    "--ways=device,pocketsphinx --snr=6,15,24",
    "commands-own": f"{_ORDERS} --models={{out}}/triphones.npz,{{out}}/live60.npz "
    "--commands={data}/commands --digits={data}/fsdd --ways=decode --snr=15",
}
"""For each folder of docs/results, the flags of the study that it is named after."""


def sdcjax_command(line: str, **folders: Path) -> None:
    """In a process of its own, so that hours of compiled programs do not pile up in one."""
    arguments = [word.format(**folders) for word in line.split()]
    print("sdcjax", *arguments, file=sys.stderr)
    if subprocess.run([sys.executable, "-m", "sdcjax", *arguments]).returncode:
        raise InputError(f"`sdcjax {' '.join(arguments)}` failed")


def main(arguments: Sequence[str]) -> None:
    if {"--help", "-h"} & set(arguments):
        return print(__doc__)
    add = common.Flags(values := flags.FlagValues())
    add.text("data", None, "The folder of the corpora.", required=True)
    add.text("out", "out", "The folder for the models and the studies' cells.")
    add.text("docs", "docs", "The manual's folder.")
    add.text("only", ",".join(RUNS), "The runs, parted by commas.")
    add.parse(arguments)
    if unknown := [name for name in values.only.split(",") if name not in RUNS]:
        raise InputError(f"there is no run {unknown[0]!r}; choose from {', '.join(RUNS)}")
    data, out, docs = (Path(each).absolute() for each in (values.data, values.out, values.docs))
    if missing := [folder for folder in (data, docs) if not folder.is_dir()]:
        raise InputError(f"{missing[0]}: no such folder")
    for name in values.only.split(","):
        for model, line in MODELS.items():
            if f"{model}.npz" in RUNS[name] and not (out / f"{model}.npz").exists():
                sdcjax_command(f"{line} --out={{out}}/{model}.npz", data=data, out=out)
        study, _, tag = name.partition("-")
        sdcjax_command(f"study {study} {RUNS[name]} --out={{out}}/{name}", data=data, out=out)
        pages.keep(out / name, tag, docs)
    pages.redraw(docs)


if __name__ == "__main__":
    sys.exit(process.guard("rerun", lambda: main(sys.argv[1:])))
