import numpy as np
import pytest

import sdcjax
from sdcjax.recognition.judges import judge_of, judges_of
from sdcjax.recognition.misfits import usual_spread


@pytest.mark.parametrize("leader", ["silence", "garbage", "vowel"])
def test_a_words_state_fits_worse_when_silence_or_garbage_leads(leader):
    recognizer = sdcjax.with_phrases(sdcjax.load_model("en"), ["go"])
    tree, judges = recognizer.tree, judges_of(recognizer)
    phones = {"silence": 0, "garbage": tree.garbage, "vowel": tree.phone_index["IY"]}
    ahead, own = (
        judges[tree.state_phones[judges] == phone][0]
        for phone in (phones[leader], tree.phone_index["G"])
    )
    spreads = np.full((1, tree.num_states), -2, np.float32)
    spreads[0, [ahead, own]] = 0, -0.2
    _, fits = judge_of(recognizer)(spreads * usual_spread(recognizer.model.emissions))
    expected = -0.2 - 1.5 * 0.2**2 - 0.5 * (leader != "vowel")
    assert fits[0, own] == pytest.approx(expected, abs=1e-5)
    assert fits[0, 0] == (0 if leader == "silence" else -1)
