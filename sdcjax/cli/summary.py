"""The table and the figure of `sdcjax run`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sdcjax.files import atomic
from sdcjax.recognition import Evaluation

Systems = Mapping[str, Mapping[str, Any]]


def wer_interval(result: Evaluation) -> list[float]:
    """The 95% interval of the WER, by resampling utterances."""
    count = len(result.utterance_words)
    draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), size=2000)
    rates = 100 * (draws @ result.utterance_errors) / np.maximum(draws @ result.utterance_words, 1)
    return np.percentile(rates, [2.5, 97.5]).round(2).tolist()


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
    with atomic(path) as partial:
        figure.savefig(partial)
