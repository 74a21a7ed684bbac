import pickle

import numpy as np
import pytest

from sdcjax.emissions.stats import Stats
from sdcjax.errors import InputError
from sdcjax.language.context import GARBAGE, ContextTree, monophones
from sdcjax.language.graphs import flat_states, transcript_graph, word_loop_graph
from sdcjax.language.lexicon import Lexicon
from sdcjax.language.ngram import estimate_bigram
from sdcjax.language.trees import grow_tree

PHONES = monophones("aemn", garbage=True).phones
ALL = np.array(list(np.ndindex(6, 6, 6, 4, 3)))
SEEN = ALL[(ALL[:, 0] < 5) & (ALL[:, 2] < 5)]


def statistics(contexts, means, count=10.0):
    means = np.asarray(means, float).reshape(len(contexts), 1, -1)
    occupancy = np.full((len(contexts), 1), count)
    return Stats(occupancy, count * means, count * (means**2 + 1), None, None, None)


def random_tree(num_states=80, **options):
    means = np.random.default_rng(0).normal(size=(len(SEEN), 3))
    return grow_tree(PHONES, SEEN, statistics(SEEN, means), num_states, **options)


def test_monophone_states_are_numbered_by_phone():
    tree = monophones(["b", "SIL", "a"], garbage=True)
    assert tree.phones == ("SIL", "b", "a", GARBAGE)
    assert tree.lookup(1, np.arange(4)[:, None], 2, 0, np.arange(3)).ravel().tolist() == [
        *range(12)
    ]


def test_a_planted_class_is_found_and_extends_to_unseen_triphones():
    # "m" and "n" sound alike, and both colour the first state of a following "a".
    left, phone, right, _, state = SEEN.T
    colour = (phone == 1) & (state == 0) & (left >= 3)
    means = np.column_stack([np.array([-9, 0, 1, 8, 9, -5])[phone], 5.0 * colour])
    kept = ~((phone == 1) & (left == 4) & (right == 2))
    tree = grow_tree(PHONES, SEEN[kept], statistics(SEEN[kept], means[kept]), 100)
    assert tree.num_states == 3 * len(PHONES) + 1
    after_a, after_e, after_m, after_n = tree.lookup(np.arange(1, 5), 1, 2, 1, 0)
    assert after_a == after_e != after_m == after_n


@pytest.mark.parametrize("cross_word", [True, False])
def test_a_grown_tree_keeps_its_promises(cross_word):
    tree = random_tree(cross_word=cross_word, min_occupancy=60)
    states = tree.lookup(*ALL.T)
    assert np.unique(states).tolist() == [*range(80)] == [*range(tree.num_states)]
    np.testing.assert_array_equal(tree.state_phones[states], ALL[:, 1])
    np.testing.assert_array_equal(tree.state_positions[states], ALL[:, 4])
    assert np.bincount(tree.state_phones)[[0, tree.garbage]].tolist() == [3, 3]
    assert 10 * np.bincount(tree.lookup(*SEEN.T)).min() >= 60
    assert [tree.triphone(*row[:4])[row[4]] for row in ALL.tolist()] == states.tolist()
    table = states.reshape(6, 6, 6, 4, 3)
    np.testing.assert_array_equal(table[tree.garbage], table[0])
    assert (table[:, :, :, 3] == table[:1, :, :1, 3]).all() != cross_word


def test_no_data_gives_monophones():
    assert grow_tree(PHONES, SEEN, statistics(SEEN, SEEN[:, 0], count=0), 50).num_states == 18


def test_a_tree_survives_a_file_and_a_pickle(tmp_path):
    for tree in (random_tree(), monophones("a")):
        tree.triphone(0, 0, 0, 3)
        np.savez(tmp_path / "tree.npz", **tree.to_arrays())
        with np.load(tmp_path / "tree.npz") as arrays:
            loaded = ContextTree.from_arrays(arrays)
        for copy in (loaded, pickle.loads(pickle.dumps(tree))):
            np.testing.assert_equal(copy.to_arrays(), tree.to_arrays())


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("phones", lambda a: a[::-1], "first phone"),
        ("roots", lambda a: a.astype(float), "wrong type"),
        ("roots", lambda a: a - 10**6, "out of range"),
        ("members", lambda a: a[:, :2], "shape"),
        ("subjects", lambda a: a + 9, "unknown"),
        ("children", lambda a: np.minimum(a, 0), "before its parent"),
        ("children", lambda a: np.where(a == -10, -11, a), "cannot be reached"),
        ("children", lambda a: np.where(a == -10, -1, a), "cannot be reached"),
    ],
)
def test_a_damaged_tree_is_refused(name, damage, message):
    arrays = random_tree().to_arrays()
    with pytest.raises(InputError, match=message):
        ContextTree.from_arrays({**arrays, name: damage(arrays[name])})


def test_monophone_graphs_have_no_copies():
    lexicon, tree = Lexicon({"me": [["m", "e"]], "a": [["a"], ["e"]]}), monophones("aem")
    transcript = transcript_graph(["me", "a", "me"], lexicon, tree)
    assert np.bincount(transcript.word_index + 1).tolist() == [12, 6, 6, 6]
    assert (flat_states(["me", "a"], lexicon, tree)[::3] // 3).tolist() == [0, 3, 2, 1, 0]
    assert flat_states([], lexicon, tree).tolist() == [0, 1, 2]


def test_a_word_loop_refuses_a_large_vocabulary():
    words = {f"w{index}": [["a"]] for index in range(501)}
    with pytest.raises(InputError, match="up to 500"):
        word_loop_graph(Lexicon(words), monophones("a"), estimate_bigram([], words))
