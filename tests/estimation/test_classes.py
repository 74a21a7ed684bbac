"""A set of classes in one model, and models with their own transitions."""

import jax
import numpy as np
import pytest

import sdcjax
from sdcjax import InputError
from sdcjax.estimation import class_log_likelihoods

NAMES = ["up", "down", 7]
MATRIX = np.array([[0.5, 0.5, 0], [0, 0.9, 0.1], [0.3, 0, 0.7]])


def examples(each, seed):
    """Classes that pass through the same three places, in different orders."""
    rng, places = np.random.default_rng(seed), np.array([[0, 0, 4], [3, 0, 0], [0, 3, 2.0]])
    orders = dict(zip(NAMES, ([0, 1, 2], [2, 1, 0], [1, 0, 2]), strict=True))
    labels = NAMES * each
    paths = [places[np.repeat(orders[label], rng.integers(4, 9, 3))] for label in labels]
    return [rng.normal(path, 0.6) for path in paths], labels


TRAIN, LABELS = examples(6, 0)
TEST, TRUTH = examples(4, 1)


def start(sequences=TRAIN, labels=LABELS):
    return sdcjax.kmeans_start(0, sequences, 3, 2, topology="chain", labels=labels)


@pytest.fixture(scope="module")
def cdhmms():
    return sdcjax.fit(start(), TRAIN, labels=LABELS)[0]


@pytest.fixture(scope="module")
def tied(cdhmms):
    return sdcjax.convert(cdhmms, sdcjax.statistics(cdhmms, TRAIN, labels=LABELS), 3, 4)[0]


def test_each_class_scores_as_its_own_chain_does_in_float64(cdhmms):
    hmm, frames = jax.tree.map(lambda x: np.asarray(x, float), cdhmms.hmm), TEST[0]
    (log_weights, means, variances), stay = hmm
    terms = (frames[:, None, None] - means) ** 2 / variances + np.log(2 * np.pi * variances)
    emitted = np.logaddexp.reduce(log_weights - terms.sum(axis=-1) / 2, axis=-1)
    for label, found in zip(cdhmms.labels, sdcjax.score(cdhmms, TEST)[0], strict=True):
        states = cdhmms.of(label).graph.states
        alpha = np.where(np.arange(3) == 0, emitted[0, states], -np.inf)
        for frame in emitted[1:, states]:
            moved = np.append([-np.inf], (alpha + np.log1p(-stay[states]))[:-1])
            alpha = np.logaddexp(alpha + np.log(stay[states]), moved) + frame
        assert found == pytest.approx(alpha[-1] + np.log1p(-stay[states[-1]]), rel=1e-4)


def test_a_class_learns_from_its_own_sequences_alone(cdhmms):
    stats = sdcjax.statistics(cdhmms, TRAIN, labels=LABELS)
    own = sdcjax.statistics(cdhmms.of("down"), TRAIN[1::3])
    states = cdhmms.of("down").graph.states
    np.testing.assert_allclose(stats.first[states], own.first[states], atol=1e-3)
    assert set(sdcjax.best_states(cdhmms, TRAIN, LABELS)[1]) == set(states.tolist())


def test_classes_share_a_codebook_through_a_file(tied, tmp_path):
    packed = sdcjax.pack(sdcjax.fit(tied, TRAIN, labels=LABELS)[0])
    sdcjax.save_hmm(tmp_path / "classes.npz", packed)
    loaded = sdcjax.load_hmm(tmp_path / "classes.npz")
    jax.tree.map(np.testing.assert_array_equal, loaded, packed)
    assert loaded.hmm.emissions.means.shape == (4, 3) and loaded.labels == (7, "down", "up")
    assert sdcjax.classify(loaded, TEST) == TRUTH


def test_direct_training_needs_one_example_of_each_class():
    single = sdcjax.kmeans_start(0, TRAIN, 3, topology="chain", labels=LABELS)
    tied = sdcjax.convert(sdcjax.fit(single, TRAIN, labels=LABELS)[0], None, 3, 4)[0]
    nonsense = tied.hmm.emissions._replace(means=np.full((4, 3), np.nan, "f4"))
    tying = tied._replace(hmm=tied.hmm._replace(emissions=nonsense))
    assert sdcjax.classify(sdcjax.train_direct(tying, *examples(1, 2)), TEST) == TRUTH


@pytest.mark.parametrize("whole", [False, True])
def test_every_estimator_gives_back_the_same_kind(tied, whole):
    model = tied if whole else tied.of("up")
    stats = sdcjax.statistics(tied, TRAIN, labels=LABELS)
    batch = sdcjax.make_batch(TRAIN[:1], [tied.of("up").graph])
    for found in (
        sdcjax.expand(model),
        sdcjax.pack(model),
        sdcjax.shuffle_links(jax.random.key(0), model),
        sdcjax.update(model, stats)[0],
        sdcjax.em_step(model, batch)[0],
        sdcjax.mllr(model, stats)[0],
        sdcjax.map_adapt(model, stats),
    ):
        assert type(found) is type(model) and np.isfinite(sdcjax.score(found, TEST)).all()


def test_the_scores_of_all_classes_have_a_gradient(tied):
    batch = sdcjax.make_batch(TEST[:2], [tied.of(7).graph] * 2)

    def total(shift):
        return class_log_likelihoods(tied, batch.features + shift, batch.lengths).sum()

    assert jax.grad(total)(0.0) == pytest.approx(float(total(0.01) - total(-0.01)) / 0.02, rel=0.05)


def test_a_sequence_shorter_than_every_chain_has_no_class(cdhmms):
    assert sdcjax.classify(cdhmms, [TEST[0][:2], TEST[0]]) == [None, "up"]


def test_a_class_without_sequences_keeps_its_model(cdhmms):
    states = cdhmms.of(7).graph.states
    fitted = sdcjax.fit(cdhmms, TRAIN[:2], labels=LABELS[:2])[0]
    for new, old in zip(*map(jax.tree.leaves, (fitted.hmm, cdhmms.hmm)), strict=True):
        np.testing.assert_allclose(new[states], old[states], rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: sdcjax.fit(model, TRAIN[:1], labels=["left"]), "no class .* 'left'"),
        (lambda model: sdcjax.fit(model, TRAIN, labels=LABELS[1:]), "17 .* 18 sequences"),
        (lambda model: sdcjax.statistics(model, TRAIN), "labels"),
        (lambda model: sdcjax.fit(model.of(7), TRAIN, labels=LABELS), "labels"),
        (lambda model: sdcjax.classify(model.of(7), TEST), "set of classes"),
        (lambda model: sdcjax.score(model.hmm, TEST), "graph"),
        (lambda model: sdcjax.sample(0, model, 5), "of"),
        (lambda _: start(labels=LABELS[1:]), "17 entries for 18"),
        (lambda _: start(labels=[0.5] * 18), "strings or integers"),
        (lambda _: start([TRAIN[0][:2], TRAIN[1]], ["a", "b"]), "class 'a' are too short"),
        (lambda model: model.with_transitions([1, 0], np.eye(2)), "2 states"),
    ],
)
def test_a_mistake_is_named(cdhmms, call, message):
    with pytest.raises(InputError, match=message):
        call(cdhmms)


def test_given_transitions_replace_the_self_loops_and_their_zeros_stay(cdhmms):
    looped = cdhmms.with_transitions([1, 0, 0], MATRIX)
    fitted = sdcjax.fit(looped, TRAIN, labels=LABELS)[0]
    for label in NAMES:
        np.testing.assert_allclose(looped.of(label).transitions, MATRIX, atol=1e-6)
        assert not fitted.of(label).transitions[MATRIX == 0].any()
    assert sdcjax.classify(fitted, TEST) == TRUTH
