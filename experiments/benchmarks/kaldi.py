"""Kaldi's programs beside sdcjax, on one of Kaldi's own models and on the same features."""

import dataclasses
import gzip
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path

import kaldiio

import sdcjax
from sdcjax.estimation import accumulate_labelled
from sdcjax.formats.kaldi import read_kaldi

from .processes import run_process
from .rows import Row, skipped, speed_up, timed
from .timing import Timing, take_turns

_SEARCH = "--beam=13", "--max-active=7000", f"--acoustic-scale={1 / 11}", "--allow-partial=true"
"""As in Kaldi's steps/decode.sh."""


def run(model: str | None, corpus: str | None, minutes: float, folder: Path) -> list[Row]:
    """`model` is a Kaldi folder whose graph/ has HCLG.fst.gz, L.fst and words.txt."""
    if not (model and corpus):
        return [skipped("Kaldi's model", "", "--kaldi_model and --librispeech name its inputs")]
    if not shutil.which("gmm-latgen-faster"):
        return [skipped("Kaldi's model", "Kaldi", "its programs are not on the PATH")]
    speech = sdcjax.load_corpus(corpus)
    parent = sdcjax.with_language(read_kaldi(model), language_model=speech.language_model)
    test = sdcjax.load_examples(speech.split("test"), parent.front_end)
    test = sdcjax.take_minutes(test, min(minutes, sdcjax.corpus.minutes(test)))
    tied = dataclasses.replace(parent, model=sdcjax.convert(parent.model, None, 20, 64)[0])
    kaldi, amount = _Kaldi(Path(model), folder, parent, test), sdcjax.corpus.minutes(test)

    work, features = f"Decoding with Kaldi's model, {amount:.0f} min", [e.features for e in test]
    ours = {"CDHMM": parent, "SDCHMM": tied}
    calls: dict[str, Callable[[], object]] = {
        **{name: partial(sdcjax.decode, each, features) for name, each in ours.items()},
        "gmm-decode-faster": partial(kaldi.decode, "gmm-decode-faster"),
        "gmm-latgen-faster": partial(kaldi.decode, "gmm-latgen-faster", "ark:lattices"),
    }
    wers = {name: sdcjax.evaluate(each, test).wer for name, each in ours.items()}
    times = take_turns(calls, 1, warm_up=False)
    wers |= {name: kaldi.wer(name) for name in calls if name not in ours}
    rows = [timed(work, name, timing, wer=wers[name]) for name, timing in times.items()]
    for peer in [name for name in calls if name not in ours]:
        rows += [speed_up(work, f"{n} against {peer}", times[n], times[peer]) for n in ours]

    data = sdcjax.TrainingSet(parent, test)
    labelled = data.labelled(data.align(parent.model))
    steps: dict[str, tuple[Callable[[], object], Callable[[], object]]] = {
        "Aligning": (partial(data.align, parent.model), kaldi.align),
        "Accumulating": (partial(accumulate_labelled, parent.model, labelled), kaldi.accumulate),
    }
    for step, (own, theirs) in steps.items():
        work = f"{step} with Kaldi's model, {amount:.0f} min"
        times = take_turns({"sdcjax": own, "Kaldi": theirs}, 3)
        rows += [timed(work, name, timing) for name, timing in times.items()]
        rows.append(speed_up(work, "Against Kaldi", times["sdcjax"], times["Kaldi"], "≥ 3"))
    return rows


class _Kaldi:
    """Each time leaves out what the program takes to start and to read its model and graph."""

    def __init__(
        self, model: Path, folder: Path, parent: sdcjax.Recognizer, test: list[sdcjax.Example]
    ) -> None:
        graph, self.model = model.resolve() / "graph", model.resolve() / "final.mdl"
        self.folder, self.run = folder, partial(run_process, cwd=folder)
        symbols = dict(map(str.split, (graph / "words.txt").read_text("utf-8").splitlines()))
        self.said = {e.id: [symbols[word] for word in e.words] for e in test}
        (folder / "HCLG.fst").write_bytes(gzip.decompress((graph / "HCLG.fst.gz").read_bytes()))
        (folder / "text").write_text("".join(f"{k} {' '.join(v)}\n" for k, v in self.said.items()))
        kaldiio.save_ark(str(folder / "feats"), {e.id: parent.observe(e.features) for e in test})
        (folder / "none").touch()
        parts = self.model.with_name("tree"), self.model, graph / "L.fst"
        self.run(["compile-train-graphs", *parts, "ark:text", "ark:graphs"])

    def decode(self, program: str, *lattices: str) -> Timing:
        command = [program, *_SEARCH, *["--lattice-beam=6"] * len(lattices), self.model, "HCLG.fst"]
        return self._timed([*command, "ark:feats", *lattices, f"ark,t:{program}"])

    def align(self) -> Timing:
        scales = "--acoustic-scale=0.1", "--self-loop-scale=0.1", "--beam=10", "--retry-beam=40"
        files = self.model, "ark:graphs", "ark:feats", "ark:ali"
        return self._timed(["gmm-align-compiled", *scales, *files])

    def accumulate(self) -> Timing:
        return self._timed(["gmm-acc-stats-ali", self.model, "ark:feats", "ark:ali", "acc"])

    def wer(self, program: str) -> float:
        lines = map(str.split, (self.folder / program).read_text().splitlines())
        heard = {key: words for key, *words in lines}
        return sdcjax.word_errors(
            list(self.said.values()), [heard.get(k, []) for k in self.said]
        ).wer

    def _timed(self, command: list[object]) -> Timing:
        # With no utterances, Kaldi's programs end with a status of 1.
        idle = ["ark:none" if word == "ark:feats" else word for word in command]
        start = self.run(["sh", "-c", '"$@" || true', "sh", *idle])[1]
        whole = self.run(command)[1]
        return Timing(whole.seconds - start.seconds, whole.cpu_seconds - start.cpu_seconds)
