"""How little speech trains a triphone SDCHMM, and how much do the parent's weights help?

Experiments IV to VI of Mak and Bocchieri (2001), Figure 9. A triphone CDHMM is converted by
modified k-means. New SDCHMMs are trained on growing amounts of speech from the tying structure
alone, then with the parent's mixture weights held fixed, then with its weights and the converted
model's variances.
"""

import functools
import sys
from collections.abc import Sequence

import numpy as np

import sdcjax
from sdcjax.corpus import minutes as minutes_of
from sdcjax.language.context import SILENCE

from . import common
from .systems import structures

DEFAULTS = {"context": "triphone"}
QUICK = {"prototypes": 16, "minutes": "0.5,2"}

GIVEN = {"tying": (), "weights": ("weights",), "weights+variances": ("weights", "variances")}
AMOUNTS = 0.5, 2.0, 8.0, 32.0, 128.0


def define(add: common.Flags) -> None:
    add.integer("streams", 20, "Streams of correlated features.")
    add.integer("prototypes", 64, "Prototypes in each stream.")
    add.clusterings(common.K_MEANS)
    add.grid(
        "minutes", None, "Amounts of speech. Default: 0.5,2,8,32,128, as far as it goes.", float
    )
    add.grid("given", ",".join(GIVEN), "What direct training takes from the parent.", list(GIVEN))


def cells(study: common.Study) -> list[common.Cell]:
    amounts = sorted(study.flags.minutes or {min(m, round(study.minutes, 2)) for m in AMOUNTS})
    study.check_sizes(study.flags.streams, study.flags.prototypes)
    study.check_minutes(amounts)
    grid = study.grid(measure_line, system="cdhmm")
    for clustering in dict.fromkeys(study.flags.clustering):
        part = functools.partial(study.grid, clustering=clustering)
        grid += part(measure_line, system="converted", seed=study.seeds_for(clustering))
        grid += part(
            measure, system="direct", given=study.flags.given, minutes=amounts, seed=study.seeds
        )
    return grid


def converted(study: common.Study, task: common.Task, clustering: str, seed: int) -> sdcjax.HMM:
    parent, flags = task.parent(study.options()), study.flags
    return parent.convert(flags.streams, flags.prototypes, clustering, task.draw(seed)).model


def measure_line(
    study: common.Study, task: common.Task, system: str, clustering: str = "", seed: int = 0
) -> common.Outcome:
    parent = task.parent(study.options())
    model = parent.model if system == "cdhmm" else converted(study, task, clustering, seed)
    return task.score(
        parent.using(model),
        tied_states=len(model.self_loop),
        gaussians=sdcjax.model_size(model).gaussians,
        acoustic_bytes=sdcjax.acoustic_bytes(model),
        draw=task.draw(seed),
    )


def measure(
    study: common.Study,
    task: common.Task,
    clustering: str,
    system: str,
    given: str,
    minutes: float,
    seed: int,
) -> common.Outcome:
    parent = task.parent(study.options())
    speech = sdcjax.take_minutes(task.material.train, minutes, task.draw(seed))
    model = parent.train_direct(converted(study, task, clustering, seed), speech, GIVEN[given])
    seen, known = (triphones(s, parent.recognizer) for s in (speech, task.material.everything))
    states = np.unique(np.concatenate(parent.labels(parent.speech.subset(speech))))
    return task.score(
        parent.using(model),
        train_minutes=minutes_of(speech),
        unseen_triphones=100 * (1 - len(seen) / len(known)),
        unseen_states=100 * (1 - len(states) / len(model.self_loop)),
        draw=task.draw(seed),
    )


def triphones(
    examples: Sequence[sdcjax.Example], recognizer: sdcjax.Recognizer
) -> set[tuple[str, str, str]]:
    """Those of the words' first pronunciations, spoken without a pause."""
    lexicon, found = recognizer.lexicon, set()
    boundary = () if recognizer.tree.cross_word else (SILENCE,)
    for example in examples:
        phones = [SILENCE]
        for word in example.words:
            phones += lexicon.pronunciations[word][0] + boundary if word in lexicon else (SILENCE,)
        found |= set(zip(phones, phones[1:], [*phones[2:], SILENCE], strict=False))
    return {triphone for triphone in found if triphone[1] != SILENCE}


def report(study: common.Study, everything: common.Results, page: common.Report) -> None:
    first, *others = everything.distinct("clustering")
    results = everything.where(clustering=first)
    kinds, amounts = results.distinct("given"), results.distinct("minutes")
    cdhmm, tied = everything.wer(system="cdhmm"), results.wer(system="converted")
    wers = {g: {m: results.wer(given=g, minutes=m) for m in amounts} for g in kinds}
    before, after = (
        everything.mean("acoustic_bytes", system="cdhmm"),
        results.mean("acoustic_bytes"),
    )
    claim = f"Conversion is {before / after:.1f} times smaller (paper: 13) at the paper's cost"
    page.costs(claim, (5.0, 5.2), tied, cdhmm)
    for given, wanted, paper in (
        ("tying", 735, 5.5),
        ("weights", 8.3, 5.2),
        ("weights+variances", 2.1, 5.3),
    ):
        if given in kinds:
            amount = min(amounts, key=lambda m: abs(np.log(m / wanted)))
            lead = f"Given {given}, {amount:g} minutes (paper: {wanted:g})"
            page.costs(
                f"{lead} come as near to conversion", (paper, 5.0), wers[given][amount], tied
            )
        if given in kinds and given == "weights":
            page.costs(f"{lead} equal the CDHMM", (paper, 5.2), wers[given][amount], cdhmm, True)
    for less, more in ("tying", "weights"), ("weights", "weights+variances"):
        claim = f"Given {more} beats given {less}, averaged over the amounts"
        page.lower(claim, "lower WER", results.gap({"given": more}, {"given": less}))
    for other in others:
        claim = f"Links by {common.label(other)} train better than by {common.label(first)}"
        pair = [{"system": "direct", "clustering": each} for each in (other, first)]
        page.lower(claim, "not tested", everything.gap(*pair))

    unseen = {
        label: [results.mean(name, minutes=m) for m in amounts]
        for label, name in (("Triphones", "unseen_triphones"), ("Tied states", "unseen_states"))
    }
    page.differs = "States are tied by a tree, and prototypes have priors"
    with page.figure("context_dependent", "Direct training of triphones", 2) as (left, right):
        for given in kinds:
            common.curve(left, amounts, list(wers[given].values()), f"Given {given}")
        for other in others:
            part = [everything.wer(clustering=other, given=kinds[0], minutes=m) for m in amounts]
            common.curve(left, amounts, part, f"Given {kinds[0]} by {common.label(other)}")
        common.level(left, tied, "Converted")
        common.level(left, cdhmm, "CDHMM", linestyle=":")
        left.figure.legend(loc="outside lower center", ncols=5)
        for (label, shares), marker in zip(unseen.items(), "os", strict=True):
            right.plot(amounts, shares, marker=marker, color="#555555", label=label)
        right.set_ylim(0, 100)
        right.legend()
        for axes, label in (left, "Word error rate (%)"), (right, "Not in the training speech (%)"):
            common.log_axis(axes, amounts)
            axes.set(xlabel="Training speech (minutes)", ylabel=label)
    rows = [
        [f"{m:g}", *(wers[g][m] for g in kinds), *(f"{s[i]:.0f}%" for s in unseen.values())]
        for i, m in enumerate(amounts)
    ]
    header = ["Minutes", *(f"Given {g}" for g in kinds), "Unseen triphones", "Unseen states"]
    about = (
        "Each row has so many minutes of training speech, and each column names what direct "
        "training takes from the parent. "
        f"The CDHMM has {cdhmm} with {results.mean('tied_states'):,.0f} tied states, "
        f"{results.mean('gaussians'):,.0f} Gaussians and {before / 1000:,.0f} kB. The converted "
        f"model has {tied} with {after / 1000:,.0f} kB. Unseen triphones are a share of those in "
        "the CDHMM's training transcripts."
    )
    page.table("Word error rates", header, rows, about)
    page.text(structures.provenance(study))


if __name__ == "__main__":
    sys.exit(common.main(sys.modules[__name__]))
