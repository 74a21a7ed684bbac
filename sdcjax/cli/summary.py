"""The table and the figure of `sdcjax run`."""

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sdcjax.corpus import Example
from sdcjax.emissions.model import HMM
from sdcjax.outputs import replacing
from sdcjax.recognition import Evaluation, intervals
from sdcjax.recognition.size import count_bytes

Systems = Mapping[str, Mapping[str, Any]]


def wer_interval(result: Evaluation, examples: Sequence[Example] = ()) -> list[float]:
    """The 95% interval of the WER, over the speakers of `examples`, which `result` scored."""
    speakers = [example.speaker for example in examples]
    ends = intervals.wer_interval(result.utterance_errors, result.utterance_words, speakers)
    return [round(end, 2) for end in ends]


def link_bytes(model: HMM) -> int:
    """The part of an SDCHMM's `acoustic_bytes` that its links take."""
    return count_bytes(model)["links"]


def notes(systems: Systems, test: Sequence[Example]) -> str:
    """What the table's figures do not say."""
    direct, speakers = systems["direct"], len({example.speaker for example in test})
    sample = f"the {speakers} test speakers" if speakers > 1 else "the test utterances"
    return textwrap.fill(
        f"Of direct's {direct['acoustic_bytes']:,} bytes, {direct['link_bytes']:,} are links "
        f"learnt from all {systems['cdhmm']['train_minutes']:.1f} minutes, and the CDHMM labelled "
        f"its speech. The intervals are over {sample}, for this seed alone; "
        "`sdcjax study data_requirement` gives means over seeds.",
        width=80,
    )


def table(systems: Systems) -> str:
    row = "{:<17}{:>7}{:>15}{:>12}{:>10}{:>16}".format
    lines = [row("system", "WER %", "95% interval", "errors", "minutes", "acoustic bytes")]
    for name, system in systems.items():
        lines.append(
            row(
                name,
                f"{system['wer']:.1f}",
                "{:.1f}-{:.1f}".format(*system["wer_interval"]),
                f"{system['errors']}/{system['words']}",
                f"{system['train_minutes']:.1f}",
                f"{system['acoustic_bytes']:,}",
            )
        )
    return "\n".join(lines)


def draw(path: Path, title: str, systems: Systems) -> None:
    """Bars of WER, size and training speech for each system."""
    from matplotlib.figure import Figure  # Slow to import, and no other command needs it.

    def column(key: str) -> np.ndarray:
        return np.array([system[key] for system in systems.values()])

    figure = Figure(figsize=(10, 1.2 + 0.5 * len(systems)), dpi=150, layout="constrained")
    colours = ["#8c8c8c" if name.startswith("cdhmm") else "#0072b2" for name in systems]
    spread = np.abs(column("wer_interval").T - column("wer"))
    panels = [
        ("Word error rate (%), with 95% interval", column("wer"), spread),
        ("Acoustic model (kB)", column("acoustic_bytes") / 1000, None),
        ("Training speech (minutes)", column("train_minutes"), None),
    ]
    all_axes = figure.subplots(1, 3, sharey=True, width_ratios=[1.6, 1, 1])
    for axes, (label, lengths, error) in zip(all_axes, panels, strict=True):
        bars = axes.barh(list(systems), lengths, 0.65, xerr=error, color=colours, capsize=3)
        axes.bar_label(bars, [f"{length:,.1f}" for length in lengths], padding=4)
        axes.set_xlabel(label)
        axes.margins(x=0.22)
        axes.spines[["top", "right"]].set_visible(False)
    all_axes[0].invert_yaxis()
    figure.suptitle(f"{title}: CDHMMs in grey, SDCHMMs in blue", parse_math=False)
    with replacing(path) as partial:
        figure.savefig(partial, format="png")
