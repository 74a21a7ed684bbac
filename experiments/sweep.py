"""What do streams and prototypes trade between size, speed and accuracy?

Tables 1 and 2 of Mak, Bocchieri and Barnard (1997). Every combination of the listed settings is
converted, packed as `sdcjax convert --pack` does, and decoded. The parent is packed too. The
clustering is the paper's modified k-means, unless --clustering=mldc asks for `sdcjax convert`'s.
"""

import itertools
import sys
from typing import Any

import numpy as np

import sdcjax
from sdcjax import tying
from sdcjax.corpus import minutes

from . import common
from .common import Estimate
from .common.reporting.figures import LINES, MARKERS
from .common.tasks import timed
from .systems import devices

QUICK = {"streams": "13,20", "prototypes": "16,32", "timing_minutes": 0.5}

PAPER = {
    "mono": {(13, 256): (0.3, 0.72, 6.1), (20, 128): (0.1, 0.70, 7.6), (39, 32): (0.1, 0.70, 6.7)},
    "triphone": {
        (4, 256): (0.6, 0.42, 35),
        (13, 128): (0.0, 0.44, 18),
        (20, 64): (-0.2, 0.50, 13),
        (39, 16): (-0.2, 0.71, 7.3),
    },
}
"""Table 1, on ATIS: for streams and prototypes, the points of WER lost, the time and MS."""
PAPER_WER = {"mono": 9.4, "triphone": 5.2}
PAPER_GAUSSIANS = {"mono": 2302, "triphone": 76725}
HEADLINE = {"mono": (20, 128), "triphone": (20, 64)}
MARGIN = 1.0
"""Points of WER that count as no loss, for a shape that the paper lacks."""
TIMINGS = 3
"""The samples of speech that seed 0 is timed on. Each further seed adds one."""
SETTINGS = "mixtures", "states", "definition", "clustering", "streams", "prototypes"


def define(add: common.Flags) -> None:
    add.grid("streams", "4,13,20,39", "Numbers of streams.")
    add.grid("prototypes", "16,32,64,128,256", "Prototypes in each stream.")
    add.switch("paired", "Take --streams and --prototypes in pairs, as the rows of a table.")
    add.stream_definitions("correlated")
    add.clusterings(common.K_MEANS)
    add.grid("mixtures", "16", "Gaussians in a state of each parent.")
    add.grid("states", None, "Tied triphone states of each parent. Default: as sdcjax train.")
    add.number("timing_minutes", 3, "At most this much test speech is decoded to measure time.")
    devices.define(add)


def shapes(study: common.Study) -> list[tuple[int, int]]:
    """The streams and prototypes of each conversion."""
    streams, prototypes = study.flags.streams, study.flags.prototypes
    if not study.flags.paired:
        return sorted(set(itertools.product(streams, prototypes)))
    if len(streams) != len(prototypes):
        raise sdcjax.InputError(
            f"--paired needs as many --streams as --prototypes, not {len(streams)} and "
            f"{len(prototypes)}"
        )
    return sorted(set(zip(streams, prototypes, strict=True)))


def cells(study: common.Study) -> list[common.Cell]:
    flags = study.flags
    study.check_sizes(flags.streams, flags.prototypes)
    devices.check(study)
    for count in flags.streams if "conventional" in flags.stream_definition else []:
        tying.conventional_streams(count, study.tasks[0].width)
    parents: dict[str, Any] = {"mixtures": flags.mixtures, "states": flags.states or ["default"]}
    grid = study.grid(measure_parent, system="cdhmm", **parents)
    choices = itertools.product(flags.stream_definition, flags.clustering, shapes(study))
    for definition, clustering, (streams, prototypes) in choices:
        grid += study.grid(
            measure,
            system="sdchmm",
            **parents,
            definition=definition,
            clustering=clustering,
            streams=streams,
            prototypes=prototypes,
            seed=study.seeds_for(definition, clustering),
        )
    return grid


def parent_of(study: common.Study, task: common.Task, at: dict[str, Any]) -> common.Parent:
    states = None if at["states"] == "default" else at["states"]
    return task.parent(study.options(mixtures=at["mixtures"], states=states))


def sizes(recognizer: sdcjax.Recognizer) -> dict[str, Any]:
    """The bytes as stored and, for Gaussians, the paper's ratios."""
    figures: dict[str, Any] = {}
    if isinstance(recognizer.model.emissions, sdcjax.Emissions):
        figures = sdcjax.model_size(recognizer.model)._asdict()
        del figures["streams"], figures["prototypes"]
    return {**figures, "acoustic_bytes": sdcjax.acoustic_bytes(recognizer)}


def packed(recognizer: sdcjax.Recognizer) -> sdcjax.Recognizer:
    """As `convert --pack` would store it. A user's emissions say themselves what they take."""
    gaussian = isinstance(recognizer.model.emissions, sdcjax.Emissions)
    return sdcjax.pack(recognizer) if gaussian else recognizer


def measure_parent(study: common.Study, task: common.Task, **at: Any) -> common.Outcome:
    recognizer = packed(parent_of(study, task, at).recognizer)
    return task.score(recognizer, **sizes(recognizer))


def measure(study: common.Study, task: common.Task, **at: Any) -> common.Outcome:
    parent = parent_of(study, task, at)
    draw, amount = task.draw(at["seed"]), min(study.flags.timing_minutes, minutes(task.test))
    streams = parent.streams(at["streams"], at["definition"], draw)
    model = parent.convert(streams, at["prototypes"], at["clustering"], draw).model
    recognizer = packed(parent.using(model))
    turns = 1 if at["seed"] else TIMINGS
    samples = [sdcjax.take_minutes(task.test, amount, TIMINGS * draw + n) for n in range(turns)]
    times = relative_times(recognizer, parent.recognizer, samples)
    measures = {"relative_time": times.mean(), "relative_times": times, **sizes(recognizer)}
    measures |= devices.measures(study, task, recognizer)
    return task.score(recognizer, **measures, draw=draw)


def relative_times(
    recognizer: sdcjax.Recognizer, baseline: sdcjax.Recognizer, samples: list[list[sdcjax.Example]]
) -> np.ndarray:
    """Each sample's ratio of CPU times. They take turns, so a busy machine slows both alike."""
    features = [[example.features for example in sample] for sample in samples]

    def seconds(system: sdcjax.Recognizer, utterances: list[np.ndarray]) -> float:
        for _ in range(2):  # Any sample may be the first to need a size of block.
            with timed() as cost:
                sdcjax.decode(system, utterances)
            if not cost["compiled"]:
                break
        return cost["seconds"]

    for system in recognizer, baseline:
        seconds(system, features[0][:1])  # Builds the search graph.
    return np.array([seconds(recognizer, each) / seconds(baseline, each) for each in features])


def front(kilobytes: list[float], wers: list[float]) -> list[int]:
    """The systems that no other beats in both size and WER, smallest first."""
    kept: list[int] = []
    for index in np.lexsort((wers, kilobytes)).tolist():
        if not kept or wers[index] < wers[kept[-1]]:
            kept.append(index)
    return kept


def report(study: common.Study, results: common.Results, page: common.Report) -> None:
    points = dict.fromkeys(
        tuple(
            (name, cell.settings[name]) for name in ("system", *SETTINGS) if name in cell.settings
        )
        for cell in results
    )
    systems: list[dict[str, Any]] = [dict(point) for point in points]
    varied = [name for name in SETTINGS[:4] if len(results.distinct(name)) > 1]
    parts = [results.where(**system) for system in systems]
    wers = [part.wer() for part in parts]
    kilobytes = [part.mean("acoustic_bytes") / 1000 for part in parts]
    best = front(kilobytes, [wer.value for wer in wers])

    def name(at: dict[str, Any]) -> str:
        shape = f"{at['streams']} × {at['prototypes']}" if "streams" in at else "CDHMM"
        words = {"mixtures": "M{}", "states": "{} states"}
        named = [words.get(key, "{}").format(common.label(at[key])) for key in varied if key in at]
        return ", ".join([shape, *named])

    paper, rows = PAPER[study.flags.context], []
    judged = {*shapes(study)} & {*paper} or {max(shapes(study))}
    usual = {key: results.distinct(key)[0] for key in ("definition", "clustering")}
    for key, first in usual.items():
        for other in results.distinct(key)[1:]:
            claim = f"{common.label(other)} beats {common.label(first)}, averaged over the grid"
            page.lower(claim, "not tested", results.gap({key: other}, {key: first}))
    for index, (at, part, wer) in enumerate(zip(systems, parts, wers, strict=True)):
        cdhmm = results.wer(system="cdhmm", mixtures=at["mixtures"], states=at["states"])
        gap, before = wer - cdhmm, PAPER_WER[study.flags.context]
        saving, shape = part.mean("memory_saving"), (at.get("streams", 0), at.get("prototypes", 0))
        speed = Estimate.over(np.hstack(part.values("relative_times") or [1]))
        headline = shape == HEADLINE[study.flags.context]
        if shape in judged and usual.items() <= at.items() and (theirs := paper.get(shape)):
            claim = f"{name(at)} costs no more errors than in the paper"
            page.costs(claim, (before + theirs[0], before), wer, cdhmm, headline)
            # The saving is arithmetic in the parent's size, so a smaller parent cannot refute it.
            smaller = part.mean("gaussians") < PAPER_GAUSSIANS[study.flags.context]
            short = common.Verdict.UNDECIDED if smaller else common.Verdict.FAILS
            ours = common.Verdict.HOLDS if round(saving, 1) >= theirs[2] else short
            gaussians = f"{saving:.1f}, from {part.mean('gaussians'):,.0f} Gaussians"
            said = f"{theirs[2]:g}, from {PAPER_GAUSSIANS[study.flags.context]:,}"
            page.claim(f"{name(at)} saves as much memory as in the paper", said, gaussians, ours)
            claim = f"{name(at)} decodes in at most {theirs[1]:.2f} of the time"
            page.claim(
                claim, f"{theirs[1]:.2f}", f"{speed:.2f}", speed.at_most(theirs[1]), headline
            )
        elif shape in judged and usual.items() <= at.items():
            claim = f"{name(at)} is within {MARGIN:g} point of its CDHMM"
            page.claim(
                claim, "not reported", f"{gap:+} points, MS {saving:.1f}", gap.at_most(MARGIN)
            )
        plain, linked = (part.mean(f"parameter_reduction{x}") for x in ("", "_with_links"))
        change, mark = f"{gap:+}" * ("streams" in at), "yes" * (index in best)
        reduction = f"{plain:.0f} ({linked:.1f})"
        rows.append(
            [name(at), wer, change, f"{speed.value:.2f}", reduction, saving, kilobytes[index], mark]
        )

    lines: dict[str, list[int]] = {}
    for index, at in enumerate(systems):
        lines.setdefault(name(at).replace(f"× {at.get('prototypes')}", "streams"), []).append(index)
    tied = [at for at in systems if "streams" in at]
    variants = list(dict.fromkeys(tuple(at[key] for key in varied) for at in tied))
    with page.figure("sweep", "Size against accuracy", size=(6.4, 4)) as axes:
        x, y = np.array(kilobytes), np.array([wer.value for wer in wers])
        axes.step(x[best], y[best], where="post", color="#dddddd", linewidth=4, label="The front")
        for label, line in lines.items():
            look: dict[str, Any] = {"color": "black", "marker": "*", "ms": 8, "linestyle": ""}
            if "streams" in systems[line[0]]:
                at = systems[line[0]]
                place = results.distinct("streams").index(at["streams"]) % len(MARKERS)
                look = {"color": common.COLOURS[place], "marker": MARKERS[place]}
                look["linestyle"] = LINES[variants.index(tuple(map(at.get, varied))) % len(LINES)]
            common.curve(axes, x[line].tolist(), [wers[i] for i in line], label, **look)
        common.log_axis(axes)
        counts = ", ".join(map(str, results.distinct("prototypes")))
        along = f"Along a line: {counts} prototypes"
        if study.flags.paired:
            along = "Beside a point: its prototypes"
            for at, point in zip(systems, zip(x, y, strict=True), strict=True):
                axes.annotate(at.get("prototypes", ""), point, (4, 3), textcoords="offset points")
        axes.set(xlabel=f"Packed acoustic model (kB). {along}", ylabel="Word error rate (%)")
        axes.legend(handlelength=3)
    header = ["Streams × prototypes", "WER", "Against the CDHMM", "Time", "PR", "MS", "kB", "Front"]
    about = (
        "Against the CDHMM is the WER less the parent's, in points. Time is the CPU time of "
        "scoring and search, over the parent's. PR and MS are the 1997 paper's ratios, which "
        "ignore packing: the reduction in parameters (in brackets with the links) and in memory. "
        "kB is the packed size. A system is on the front if no other is both smaller and better."
    )
    page.table("Results", header, rows, about)
    devices.tabulate(page, dict(zip(map(name, systems), parts, strict=True)))


if __name__ == "__main__":
    sys.exit(common.main(sys.modules[__name__]))
