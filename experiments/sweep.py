"""What do streams and prototypes trade between size, speed and accuracy?

Tables 1 and 2 of Mak, Bocchieri and Barnard (1997). Every combination of the listed settings is
converted, packed as `sdcjax convert --pack` does, and decoded. The parent is packed too. The
clustering is the paper's modified k-means, unless --clustering=mldc asks for `sdcjax convert`'s.
"""

import itertools
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import sdcjax
from sdcjax import tying
from sdcjax.corpus import minutes
from sdcjax.recognition.blocks import on_device, score_blocks

from . import common
from .common import Estimate
from .common.reporting.figures import LINES, MARKERS
from .common.tasks import timed
from .systems import devices

QUICK = {"streams": "13,20", "prototypes": "16,32", "timing_minutes": 0.5}


class Table(NamedTuple):
    """A parent in the paper, and its conversions."""

    context: str
    gaussians: int
    wer: float
    headline: tuple[int, int]
    rows: dict[tuple[int, int], tuple[float, float, float]]
    """For streams and prototypes: the WER, the time and the saving in memory."""


PAPER = (
    Table(
        "mono",
        2302,
        9.4,
        (20, 128),
        {(13, 256): (9.7, 0.72, 6.1), (20, 128): (9.5, 0.70, 7.6), (39, 32): (9.5, 0.70, 6.7)},
    ),
    Table(
        "triphone",
        76725,
        5.2,
        (20, 64),
        {(4, 256): (5.8, 0.42, 35), (13, 128): (5.2, 0.44, 18)}
        | {(20, 64): (5.0, 0.50, 13), (39, 16): (5.0, 0.71, 7.3)},
    ),
    Table(
        "mono",
        2829,
        50.3,
        (20, 64),
        {(13, 128): (50.6, 0.63, 10), (20, 64): (50.2, 0.65, 10), (39, 16): (50.0, 0.81, 7)},
    ),
)
"""The two halves of Table 1, on ATIS, and Table 2, on the harder HMIHY."""
MARGIN = 1.0
"""Points of WER that count as no loss, for a shape that the paper lacks."""
TIMINGS = 3
"""The samples of speech that seed 0 is timed on. Each further seed adds one."""
TIMES = {"relative_time": "Decoding", "scoring_time": "Scoring alone"}
SETTINGS = "mixtures", "states", "definition", "clustering", "streams", "prototypes"


def define(add: common.Flags) -> None:
    add.grid("streams", "4,13,20,39", "Numbers of streams.")
    add.grid("prototypes", "16,32,64,128,256", "Prototypes in each stream.")
    add.switch("paired", "Take --streams and --prototypes in pairs, as the rows of a table.")
    add.stream_definitions("correlated")
    add.clusterings(common.ALGORITHM_2)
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
    times, scoring = (
        relative_times(job, recognizer, parent.recognizer, samples)
        for job in (sdcjax.decode, score)
    )
    measures = {"relative_time": times.mean(), "relative_times": times, **sizes(recognizer)}
    measures |= {"scoring_time": scoring.mean(), "scoring_times": scoring}
    measures |= devices.measures(study, task, recognizer)
    return task.score(recognizer, **measures, draw=draw)


def score(recognizer: sdcjax.Recognizer, utterances: list[np.ndarray]) -> None:
    """The part of decoding that tying makes faster."""
    frames = np.concatenate([recognizer.observe(each) for each in utterances])
    for _ in score_blocks(on_device(recognizer.model.emissions), frames):
        pass


def relative_times(
    job: Callable[[sdcjax.Recognizer, list[np.ndarray]], object],
    recognizer: sdcjax.Recognizer,
    baseline: sdcjax.Recognizer,
    samples: list[list[sdcjax.Example]],
) -> np.ndarray:
    """Each sample's ratio of CPU times. They take turns, so a busy machine slows both alike."""
    features = [[example.features for example in sample] for sample in samples]

    def seconds(system: sdcjax.Recognizer, utterances: list[np.ndarray]) -> float:
        for _ in range(2):  # Any sample may be the first to need a size of block.
            with timed() as cost:
                job(system, utterances)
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


def nearest(context: str, parents: list[common.Results]) -> tuple[Table, common.Results]:
    """The paper's table of the most similar difficulty, and our parent of the most similar size."""
    wer, tables = max(parents[0].wer().value, 1), [t for t in PAPER if t.context == context]
    table = min(tables, key=lambda table: abs(math.log(table.wer / wer)))
    return table, min(parents, key=lambda part: abs(part.mean("gaussians") - table.gaussians))


def time_of(part: common.Results, name: str) -> Estimate:
    return Estimate.over(np.hstack(part.values(f"{name}s") or [math.nan]))


def judge(
    page: common.Report,
    name: str,
    paper: Table,
    shape: tuple[int, int],
    part: common.Results,
    cdhmm: Estimate,
) -> None:
    """The claims on one conversion's errors, memory and time."""
    gap, saving, gaussians = part.wer() - cdhmm, part.mean("memory_saving"), part.mean("gaussians")
    if shape not in paper.rows:
        claim, here = f"{name} is within {MARGIN:g} point of its CDHMM", f"{gap:+} points"
        return page.claim(claim, "not reported", f"{here}, MS {saving:.1f}", gap.at_most(MARGIN))
    (wer, time, memory), headline = paper.rows[shape], shape == paper.headline
    claim = f"{name} costs no more errors than in the paper"
    page.costs(claim, (wer, paper.wer), part.wer(), cdhmm, headline)
    # The saving is arithmetic in the parent's size, so a smaller parent cannot refute it.
    short = common.Verdict.UNDECIDED if gaussians < paper.gaussians else common.Verdict.FAILS
    reached = round(saving, 1 if memory % 1 else 0) >= memory
    claim, verdict = f"{name} saves as much memory", common.Verdict.HOLDS if reached else short
    page.claim(claim, f"a factor of {memory:g}", f"{saving:.1f}", verdict, headline)
    speed, claim = (
        time_of(part, "relative_time"),
        f"{name} decodes in at most {time:.2f} of the time",
    )
    page.claim(claim, f"{time:.2f}", f"{speed:.2f}", speed.at_most(time), headline)


def draw_parents(
    page: common.Report,
    tied: common.Results,
    parents: list[common.Results],
    shapes: list[tuple[int, int]],
) -> None:
    parents = sorted(parents, key=lambda part: part.mean("gaussians"))
    sizes = [part.mean("gaussians") / 1000 for part in parents]
    with page.figure("parents", "What tying costs and saves", 3, size=(8, 3.2)) as panels:
        for streams, prototypes in shapes:
            parts = [
                tied.where(streams=streams, prototypes=prototypes).where(
                    **{key: parent.distinct(key)[0] for key in SETTINGS[:2]}
                )
                for parent in parents
            ]
            gaps = [ours.wer() - theirs.wer() for ours, theirs in zip(parts, parents, strict=True)]
            common.curve(panels[0], sizes, gaps, f"{streams} × {prototypes}")
            for axes, name in zip(panels[1:], TIMES, strict=True):
                common.curve(axes, sizes, [time_of(part, name) for part in parts], None)
        common.level(panels[0], parents[0].wer() * 0, "CDHMM")
        panels[0].set(title="Errors", ylabel="WER less the CDHMM's")
        for axes, label in zip(panels[1:], TIMES.values(), strict=True):
            axes.set(title=label, ylabel="Time over the CDHMM's", ylim=(0, None))
        for axes in panels:
            common.log_axis(axes, np.round(sizes, 1))
            axes.set(xlabel="Thousands of Gaussians")
        panels[0].figure.legend(loc="outside lower center", ncols=5)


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

    parents = [part for at, part in zip(systems, parts, strict=True) if "streams" not in at]
    paper, like, rows = *nearest(study.flags.context, parents), []
    judged = {*shapes(study)} & {*paper.rows} or {max(shapes(study))}
    speech = f"{study.facts['train_minutes']:.0f} minutes of speech"
    page.differs = f"{like.mean('gaussians'):,.0f} Gaussians from {speech}, not {paper.gaussians:,}"
    usual = {key: results.distinct(key)[0] for key in ("definition", "clustering")}
    for key, first in usual.items():
        for other in results.distinct(key)[1:]:
            claim = f"{common.label(other)} beats {common.label(first)}, averaged over the grid"
            page.lower(claim, "not tested", results.gap({key: other}, {key: first}))
    for index, (at, part, wer) in enumerate(zip(systems, parts, wers, strict=True)):
        cdhmm = results.wer(system="cdhmm", mixtures=at["mixtures"], states=at["states"])
        gap, saving = wer - cdhmm, part.mean("memory_saving")
        shape = at.get("streams", 0), at.get("prototypes", 0)
        mine = like.where(mixtures=at["mixtures"], states=at["states"])
        if mine and shape in judged and usual.items() <= at.items():
            judge(page, name(at), paper, shape, part, cdhmm)
        plain, linked = (part.mean(f"parameter_reduction{x}") for x in ("", "_with_links"))
        change, mark = f"{gap:+}" * ("streams" in at), "yes" * (index in best)
        reduction = f"{plain:.0f} ({linked:.1f})"
        times = [f"{part.mean(x):.2f}" if part.values(x) else "" for x in TIMES]
        rows.append([name(at), wer, change, *times, reduction, saving, kilobytes[index], mark])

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
    if len(parents) > 1:
        draw_parents(page, results.where(**usual), parents, shapes(study))
    header = ["Streams × prototypes", "WER", "Against the CDHMM", "Time", "Scoring", "PR", "MS"]
    header += ["kB", "Front"]
    about = (
        "Against the CDHMM is the WER less the parent's, in points. Time is the CPU time of "
        "decoding over the parent's, and Scoring is that of the scoring alone. PR and MS are the "
        "1997 paper's ratios, which ignore packing: the reduction in parameters (in brackets with "
        "the links) and in memory. "
        "kB is the packed size. A system is on the front if no other is both smaller and better."
    )
    page.table("Results", header, rows, about)
    devices.tabulate(page, dict(zip(map(name, systems), parts, strict=True)))


if __name__ == "__main__":
    sys.exit(common.main(sys.modules[__name__]))
