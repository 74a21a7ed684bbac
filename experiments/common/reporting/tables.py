"""A report's tables, in Markdown and in LaTeX."""

import re
from collections.abc import Iterable, Sequence

_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "*": "{*}", "×": r"$\times$", "′": "$'$"}
    | {"α": r"$\alpha$", "σ": r"$\sigma$", "²": "$^2$", "₀": "$_0$", "Δ": r"$\Delta$"}
)


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Floats get one decimal, and estimates their intervals."""

    def line(row: Sequence[object]) -> str:
        cells = (escaped(_shown(x)) for x in row)
        return f"| {' | '.join(cells)} |"

    return "\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)])


def escaped(text: str) -> str:
    """`text` on one line, such that Markdown shows it as it is."""
    return re.sub(r"[\\`*|<\[\]&]|(?<!\w)_|_(?!\w)", r"\\\g<0>", " ".join(text.split()))


def latex_table(
    caption: str, header: Sequence[str], rows: Iterable[Sequence[object]], wrapped: bool = False
) -> str:
    """The cells of `markdown_table`. If `wrapped`, the columns share the width of the page."""

    def line(row: Sequence[object]) -> str:
        return " & ".join(_shown(x).translate(_LATEX) for x in row) + r" \\"

    column = rf"p{{{0.88 / len(header):.2f}\linewidth}}" if wrapped else "l"
    lines = [
        r"\begin{table}",
        rf"\caption{{{caption.strip().translate(_LATEX)}}}",
        rf"\begin{{tabular}}{{{column * len(header)}}}",
        *(r"\toprule", line(header), r"\midrule", *map(line, rows), r"\bottomrule"),
        *(r"\end{tabular}", r"\end{table}"),
    ]
    return "\n".join(lines) + "\n"


def _shown(value: object) -> str:
    return f"{value:.1f}" if isinstance(value, float) else " ".join(str(value).split())
