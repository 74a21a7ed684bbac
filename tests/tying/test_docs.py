import re
from pathlib import Path

import pytest

import sdcjax
from sdcjax import tying


@pytest.mark.slow
def test_the_examples_run():
    page = (Path(__file__).parents[2] / "docs" / "tying.md").read_text(encoding="utf-8")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert tying.model_size(names["sdchmm"])[:3] == (48, 3, 8)
    assert names["infos"].used.tolist() == [[8, 8, 8]] * 4
    assert tying.model_size(names["best"])[:3] == (48, 3, 8)
    assert names["doubled_info"].used.tolist() == [8, 8, 8]
    assert names["doubled_info"].loss == pytest.approx(float(sum(names["stream_loss"])), abs=1e-4)
    assert names["doubled_info"].loss < 1.3 * names["info"].loss
    assert sdcjax.acoustic_bytes(names["small"]) <= 500
