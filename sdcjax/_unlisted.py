"""Recognises what versions before 0.3 wrote, since they kept no list of their files."""

import hashlib
import re
from collections.abc import Callable
from pathlib import Path

_LARGEST = 2**28
_C_PROJECT = """
    19acfaebaaf4 6dd73d00a5e4 9ad114afe3b7 d5a4b08b34f0 e64af974e218 293992a434f7 b911044c2b84
    53232504cf23 6ec3353cdf1e fcdcf17deae9 b14ec6ecac9c 856253817d20 fc333cfa6443 df7f472d62e6
    944d6199dfb1 dfd8dc788fd9 828b7fc24c9a c56017dcee2b 60980a97123f f49fb05f354c fb34423f8290
    3029fd95b69f 118a65ef8d37
"""
"""How the SHA-256 of each constant file of an exported project begins."""

_FIGURE = rb"Matplotlib"
_TEXTGRID = rb'\AFile type = "ooTextFile"\nObject class = "TextGrid"\n\nxmin = 0\nxmax = \S+\ntiers'
_REPORT = (
    rb"\n## To reproduce\n\n    (sdcjax study|python -m) .*\n\n.*beside what the store held\.\n\Z"
    rb"|The last shard to end writes the report\.\n\Z"
)
_KINDS = (
    # The file's name, what it holds, and a file that must be ours too.
    (r"results\.json", rb'\A{\n  "corpus": .*\n  "synthetic": ', None),
    (r"results\.png", _FIGURE, "results.json"),
    (r"run\.json", rb'\A{\n "version": 1,\n "study": ', None),
    (r"report\.md", _REPORT, None),
    (r"results\.csv", rb"\Acorpus,.*\bfold\b", "run.json"),
    (r"results\.csv", rb"\Acorpus,.*\bfold\b", "report.md"),
    (r"tables\.tex", rb"\A\\begin{table}\n\\caption{", "report.md"),
    (r".*\.(png|pdf)", _FIGURE, "report.md"),
    (r"benchmark\.(json|md)", rb'\A({\n  "command": "|    )python -m experiments\.benchmark', None),
    (r"fits\.tsv", rb"\Aid\tword\tstart\tend\tfit\tremark\n", None),
    (r"(words|phones)\.ctm", rb"\A\S+ \d+ \d+\.\d{3} \d+\.\d{3} \S+\n", "fits.tsv"),
    (r".*\.TextGrid", _TEXTGRID, "fits.tsv"),
    (r".*\.TextGrid", _TEXTGRID, "../fits.tsv"),
    (r"model\.c|config\.h", rb"\A// Written by `sdcjax export_model --format=c`", None),
    (r"mdef", rb"\n# base left right position attribute matrix states\.\.\.\n", None),
    (r"means|variances|mixture_weights|transition_matrices|feature_transform", rb"\As3\n", "mdef"),
    (r"feat\.params|noisedict|model\.(dict|arpa)", rb"", "mdef"),
)


def is_unlisted_output(path: Path, known: Callable[[Path], bool]) -> bool:
    """`known` says whether another file is of such a version."""
    if not path.is_file() or path.stat().st_size > _LARGEST:
        return False
    content = path.read_bytes()
    return hashlib.sha256(content).hexdigest()[:12] in _C_PROJECT or any(
        re.fullmatch(name, path.name)
        and re.search(pattern, content)
        and (witness is None or known(path.parent / witness))
        for name, pattern, witness in _KINDS
    )
