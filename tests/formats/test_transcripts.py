from urllib.parse import unquote

import numpy as np
import pytest

from sdcjax.formats.transcripts import write_ctm, write_textgrid, write_trn
from sdcjax.recognition import Alignment, Segment

WORDS = (Segment('say "hi"', 0.1, 0.25), Segment("日本%20", 0.4, 0.5))
PHONES = (Segment("SIL", 0.0, 0.1), Segment("S", 0.1, 0.6))
ALIGNMENT = Alignment(";;my take", 0.6, WORDS, PHONES, np.zeros(60, int), -1.0)


def test_ctm_keeps_five_fields_whatever_the_text(tmp_path):
    write_ctm(tmp_path / "a.ctm", [ALIGNMENT])
    text = (tmp_path / "a.ctm").read_text(encoding="utf-8")
    assert not text.startswith(";;")
    assert [list(map(unquote, line.split())) for line in text.splitlines()] == [
        [";;my take", "1", "0.100", "0.150", 'say "hi"'],
        [";;my take", "1", "0.400", "0.100", "日本%20"],
    ]
    write_ctm(tmp_path / "a.ctm", [ALIGNMENT._replace(id="b")], tier="phones")
    assert (tmp_path / "a.ctm").read_text() == "b 1 0.000 0.100 SIL\nb 1 0.100 0.500 S\n"


def test_trn_has_a_line_for_each_utterance(tmp_path):
    write_trn(tmp_path / "a.trn", ["s-1", "s-(2)\n"], [("IT'S", "A"), ()])
    assert (tmp_path / "a.trn").read_text() == "IT'S A (s-1)\n(s-%282%29%0A)\n"


def test_praatio_reads_the_textgrid(tmp_path):
    textgrid = pytest.importorskip("praatio.textgrid")
    write_textgrid(tmp_path / "a.TextGrid", ALIGNMENT)
    grid = textgrid.openTextgrid(str(tmp_path / "a.TextGrid"), includeEmptyIntervals=True)
    words, phones = (
        [(e.label, e.start, e.end) for e in grid.getTier(name).entries] for name in grid.tierNames
    )
    assert words == [("", 0, 0.1), WORDS[0], ("", 0.25, 0.4), WORDS[1], ("", 0.5, 0.6)]
    assert phones == list(PHONES)
