"""SphinxTrain as a peer: one pass of `bw`, and its whole recipe."""

import re
import shutil
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

import sdcjax
from sdcjax import Example, Recognizer
from sdcjax.formats.sphinx import write_sphinx

from .processes import run_process
from .timing import Timing

_RECIPE = (
    "00.verify/verify_all.pl",
    "20.ci_hmm/slave_convg.pl",
    "30.cd_hmm_untied/slave_convg.pl",
    "40.buildtrees/slave.treebuilder.pl",
    "45.prunetree/slave.state-tying.pl",
    "50.cd_hmm_tied/slave_convg.pl",
)
"""The training stages that its default configuration does not skip."""


def find(name: str) -> Path | None:
    """A file of the installation. Debian keeps programs and scripts in different folders."""
    launcher = shutil.which("sphinxtrain")
    if launcher is None:
        return None
    prefix = Path(launcher).resolve().parents[1]
    patterns = f"lib*/sphinxtrain/{name}", f"lib/*-gnu*/sphinxtrain/{name}"
    return next((path for pattern in patterns for path in prefix.glob(pattern)), None)


def baum_welch(
    folder: Path, recognizer: Recognizer, examples: Sequence[Example]
) -> Callable[[], tuple[Timing, int]]:
    """What runs `bw` on our model and features: it gives the time, and the frames accumulated."""
    write_sphinx(folder, recognizer, ready_made=True)
    features = (recognizer.observe(example.features) for example in examples)
    _write_corpus(folder, folder / "train", examples, features)
    components, width = recognizer.model.emissions.means.shape[1:]
    files = {
        "moddeffn": "mdef",
        "mixwfn": "mixture_weights",
        "tmatfn": "transition_matrices",
        "meanfn": "means",
        "varfn": "variances",
        "dictfn": "model.dict",
        "fdictfn": "noisedict",
        "ctlfn": "train.fileids",
        "lsnfn": "train.transcription",
        "cepdir": ".",
        "accumdir": ".",
    }
    if (folder / "feature_transform").exists():
        files["lda"] = "feature_transform"
    # The beams and `topn` are those of its own recipe for monophones.
    settings = {"ts2cbfn": ".cont.", "topn": components, "abeam": 1e-90, "bbeam": 1e-10}
    settings |= {"feat": "1s_c", "ceplen": width, "cmn": "none", "agc": "none", "timing": "no"}
    arguments = [word for pair in (files | settings).items() for word in (f"-{pair[0]}", pair[1])]

    def run() -> tuple[Timing, int]:
        output, timing = run_process([find("bw"), *arguments], cwd=folder)
        return timing, int(re.findall(r"overall> \D*(\d+)", output)[-1])

    return run


def recipe(folder: Path, recognizer: Recognizer, corpus: sdcjax.Corpus) -> Timing:
    """The time of its default training, from its own kind of cepstra to 8-mixture triphones."""
    front_end = sdcjax.FrontEnd("sphinx", corpus.front_end.sample_rate, subtract_mean=False)
    utterances = [u for u in corpus.split("train") if all(w in corpus.lexicon for w in u.words)]
    examples, etc = sdcjax.load_examples(utterances, front_end), folder / "etc"
    write_sphinx(etc, recognizer, ready_made=True)
    _write_corpus(
        folder / "feat", etc / "model_train", examples, (e.features[:, :13] for e in examples)
    )
    (etc / "model.dict").rename(etc / "model.dic")
    (etc / "model.filler").write_text("<s> SIL\n</s> SIL\n<sil> SIL\n")
    (etc / "model.phone").write_text("\n".join(sorted([*recognizer.lexicon.phones, "SIL"])) + "\n")
    scripts, program = find("scripts"), find("bw")
    if scripts is None or program is None:
        raise RuntimeError("SphinxTrain's scripts were not found")
    configuration = (scripts.parent / "etc" / "sphinx_train.cfg").read_text()
    blanks = {"DB_NAME": "model", "BASE_DIR": folder, "SPHINXTRAIN_DIR": scripts.parent}
    for name, value in (blanks | {"SPHINXTRAIN_BIN_DIR": program.parent}).items():
        configuration = configuration.replace(f"___{name}___", str(value))
    (etc / "sphinx_train.cfg").write_text(configuration)
    shutil.copy(scripts.parent / "etc" / "feat.params", etc)
    stages = [run_process(["perl", scripts / stage], cwd=folder)[1] for stage in _RECIPE]
    if not any(folder.glob("model_parameters/*.cd_cont_200/means")):
        raise RuntimeError("SphinxTrain's recipe ended without a model")
    return Timing(*np.sum([stage[:2] for stage in stages], axis=0).tolist())


def _write_corpus(
    folder: Path, lists: Path, examples: Sequence[Example], features: Iterable[np.ndarray]
) -> None:
    folder.mkdir(exist_ok=True)
    for index, frames in enumerate(features):
        (folder / f"{index}.mfc").write_bytes(np.int32(frames.size).tobytes() + frames.tobytes())
    lines = [f"<s> {' '.join(e.words)} </s> ({index})\n" for index, e in enumerate(examples)]
    lists.with_suffix(".transcription").write_text("".join(lines), encoding="utf-8")
    lists.with_suffix(".fileids").write_text("".join(f"{i}\n" for i in range(len(examples))))
