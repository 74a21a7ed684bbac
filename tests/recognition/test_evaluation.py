import re
import shutil
import subprocess

import numpy as np
import pytest

from sdcjax.errors import InputError
from sdcjax.formats.transcripts import write_trn
from sdcjax.recognition import word_errors


def test_errors_are_counted_by_kind():
    result = word_errors([["a", "b", "c"], ["a", "b"], []], [["a", "x", "c", "d"], [], ["a"]])
    assert (result.substitutions, result.deletions, result.insertions) == (1, 2, 2)
    assert result.utterance_errors.tolist() == [2, 2, 1]
    assert result.utterance_words.tolist() == [3, 2, 0]
    assert (result.errors, result.words, result.wer) == (5, 5, 100)
    assert word_errors([], []).wer == 0


def test_mismatched_arguments_are_refused():
    with pytest.raises(InputError, match="1 references but 0"):
        word_errors([["a"]], [])
    with pytest.raises(InputError, match="not a string"):
        word_errors(["a b"], ["a c"])


@pytest.mark.skipif(not shutil.which("sctk"), reason="needs NIST's sctk")
@pytest.mark.parametrize(
    "words", ["a b c d e f", "a @ { } / (a) ;;a a;b a* ** é a\\b %28 a- - <a> it's"]
)
def test_counts_equal_sclite(tmp_path, words):
    rng = np.random.default_rng(0)
    references, hypotheses = (
        [rng.choice(words.split(), rng.integers(0, 14)).tolist() for _ in range(1500)]
        for _ in range(2)
    )
    ids = [f"speaker-take ({index:04})" for index in range(len(references))]
    write_trn(tmp_path / "ref", ids, references)
    write_trn(tmp_path / "hyp", ids, hypotheses)
    command = "sctk sclite -r ref trn -h hyp trn -i spu_id -e utf-8 -o pralign stdout"
    report = subprocess.check_output(command.split(), cwd=tmp_path, text=True)
    counts = np.array(re.findall(r"Scores: \(#C #S #D #I\) \d+ (\d+) (\d+) (\d+)", report), int)
    np.testing.assert_array_equal(word_errors(references, hypotheses).edits, counts)
