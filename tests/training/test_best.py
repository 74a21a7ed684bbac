"""The steps past the papers, on a toy corpus whose speakers distort its features."""

import dataclasses
import re
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import sdcjax
from sdcjax import InputError, compact, tying
from sdcjax.compact import Recipe, plans, train_best, train_within
from sdcjax.estimation import mmi_objective, state_bigram, steps
from sdcjax.formats.journal import JournalFolder
from sdcjax.formats.packed import quantise
from sdcjax.training import Material, speaker_adaptive
from sdcjax.training.discriminative import MMIOptions, mmi_epochs, train_mmi

pytestmark = pytest.mark.slow

WIDTH = 6
WORDS = {"ab": [("a", "b")], "ba": [("b", "a")], "ca": [("c", "a")], "c": [("c",)]}
CENTRES = dict(zip("_abc", np.random.default_rng(0).normal(size=(4, 3, WIDTH)), strict=True))


def speak(speaker, distortion, count=12):
    rng = np.random.default_rng(speaker)
    matrix = np.eye(WIDTH) + distortion / 3 * rng.normal(size=(WIDTH, WIDTH))
    offset, examples = distortion * rng.normal(size=WIDTH), []
    for take in range(count):
        words = rng.choice(list(WORDS), 3).tolist()
        means = np.concatenate([CENTRES[phone] for phone in f"_{''.join(words)}_"])
        frames = rng.normal(np.repeat(means, 4, axis=0), 0.8) @ matrix + offset
        examples.append(sdcjax.Example.from_array(f"{speaker}-{take}", str(speaker), words, frames))
    return examples


@pytest.fixture(scope="module")
def toy():
    """Training speech with its labels, under a monophone recogniser."""
    examples = [example for speaker in range(6) for example in speak(speaker, 0.25)]
    ngram = sdcjax.estimate_bigram([example.words for example in examples])
    front_end = sdcjax.FrontEnd("precomputed", dimension=WIDTH)
    start = sdcjax.untrained(examples, front_end, sdcjax.Lexicon(WORDS), ngram)
    data = sdcjax.TrainingSet(dataclasses.replace(start, language_weight=2.0), examples)
    labels = sdcjax.training.flat_start_labels(data, passes=4)
    model = steps.fit_mixtures(data.labelled(labels), 2, passes=3)
    return data.under(dataclasses.replace(data.recognizer, model=model)), labels


@pytest.fixture(scope="module")
def tied(toy):
    data, labels = toy
    stats = data.accumulate_labelled(data.recognizer.model, data.labelled(labels))
    return tying.mldc(data.recognizer.model, stats, ((0, 1), (2, 3), (4, 5)), 4)[0]


def fit(model, data, labels):
    stats = data.accumulate_labelled(model, data.labelled(labels))
    return stats.log_likelihood / stats.frames


def test_relinking_fits_better_than_em_alone(toy, tied):
    def retrain(model, relink):
        for _ in range(6):
            stats = sdcjax.estimation.accumulate_labelled(model, toy[0].labelled(toy[1]))
            model, _ = sdcjax.update(tying.relink(model, stats)[0] if relink else model, stats)
        return model

    shuffled = sdcjax.shuffle_links(jax.random.key(0), tied)
    fixed, moved = (retrain(shuffled, relink=each) for each in (False, True))
    np.testing.assert_array_equal(fixed.emissions.links, shuffled.emissions.links)
    assert fit(shuffled, *toy) < fit(fixed, *toy) < fit(moved, *toy) - 0.1


def test_the_budget_is_kept_and_used(toy):
    data, labels = toy
    model = data.recognizer.model
    stats = data.accumulate_labelled(model, data.labelled(labels))
    for budget in (260, 350):
        small = compact.tie_within(model, stats, ((0, 1), (2, 3), (4, 5)), budget)
        assert 0.8 * budget < sdcjax.acoustic_bytes(quantise(small)) <= budget


def test_mmi_raises_its_objective_and_smoothing_holds_it_back(toy, tied):
    data, labels = toy
    bigram, options = state_bigram(labels, 12), MMIOptions(0.3, learning_rate=0.02)

    def objective(model):
        scores = sdcjax.state_log_likelihoods(model.emissions, data.features(0)[None])
        return mmi_objective(scores, labels[0][None], bigram, 0.3, options.boost)

    *_, free = mmi_epochs(tied, data, labels, options)
    *_, held = mmi_epochs(tied, data, labels, dataclasses.replace(options, smoothing=1e6))
    before, after = objective(tied), objective(free)
    assert after > before + 0.005
    moves = [np.abs(m.emissions.means - tied.emissions.means).mean() for m in (free, held)]
    assert moves[1] < moves[0] / 4
    np.testing.assert_array_equal(free.emissions.links, tied.emissions.links)
    with pytest.raises(InputError, match="learning_rate must be"):
        next(mmi_epochs(tied, data, labels, MMIOptions(learning_rate=0)))


def test_mmi_that_does_harm_is_not_kept(toy, tied):
    start = dataclasses.replace(toy[0].recognizer, model=tied)
    kept, epochs = train_mmi(start, *toy, speak(7, 0.6), MMIOptions(learning_rate=3.0))
    assert kept is start and epochs == 0


def test_two_passes_undo_a_new_speaker_without_reading_the_transcripts(toy, tmp_path):
    recognizer, speech = toy[0].recognizer, speak(8, 0.55, 30)
    blind = [dataclasses.replace(example, words=()) for example in speech]
    blind.append(sdcjax.Example.from_array("mute", "mute", (), np.zeros((0, WIDTH))))
    words, transforms = speaker_adaptive.decode_adapted(recognizer, blind)
    after = sdcjax.word_errors([example.words for example in speech], words[:-1])
    assert after.errors < sdcjax.evaluate(recognizer, speech).errors / 2
    assert words[-1] == ()
    np.testing.assert_array_equal(transforms["mute"], np.eye(WIDTH, WIDTH + 1))
    sdcjax.save_model(tmp_path / "m.npz", speaker_adaptive.for_speaker(recognizer, transforms["8"]))
    assert sdcjax.evaluate(sdcjax.load_model(tmp_path / "m.npz"), speech).hypotheses == words[:-1]


def test_normalising_speakers_brings_them_together(toy):
    def spread(data):
        means = np.array([data.features(i)[:12].mean(axis=0) for i in range(72)])
        return means.reshape(6, 12, WIDTH).mean(axis=1).var(axis=0).sum()

    assert spread(speaker_adaptive.normalise_speakers(*toy)) < spread(toy[0]) / 2


def test_the_recipe_recognises_new_speakers(toy):
    data, _ = toy
    material = Material(data.examples[12:], data.examples[:12], borrowed=True)
    best = train_best(data.recognizer, material, Recipe(mixtures=2, streams=3, passes=3))
    speech = speak(9, 0.25)
    assert sdcjax.evaluate(best.one_pass, speech).wer < 10
    assert speaker_adaptive.evaluate_adapted(best.adaptive, speech).wer < 10
    assert sdcjax.model_size(best.adaptive.model).streams == 3
    with pytest.raises(InputError, match="at least 20000 bytes"):
        Recipe(budget=100)


class Killed(Exception):
    pass


def test_a_killed_search_resumes_to_the_same_model_and_it_survives_a_file(
    toy, tmp_path, monkeypatch
):
    data, _ = toy
    material = Material(data.examples[12:], data.examples[:12], borrowed=False)
    recipe = Recipe(20_000, streams=12, mmi=MMIOptions(epochs=2), features="network", effort=3)
    monkeypatch.setattr("sdcjax.training.journal._SECONDS_BETWEEN_SAVES", -1)
    written = []

    class Mortal(JournalFolder):
        def write(self, key, value):
            written.append(key)
            if len(written) == 40:
                raise Killed(key)
            super().write(key, value)

    whole = train_within(data.recognizer, material, recipe)
    with pytest.raises(Killed):
        train_within(data.recognizer, material, recipe, Mortal(tmp_path / "work", "toy"))
    resumed = train_within(data.recognizer, material, recipe, Mortal(tmp_path / "work", "toy"))
    assert written.count(written[0]) == 1 and written[40] == written[39]
    sdcjax.save_model(tmp_path / "m.npz", resumed)
    loaded, speech = sdcjax.load_model(tmp_path / "m.npz"), speak(9, 0.25)
    np.testing.assert_array_equal(
        loaded.observe(speech[0].features), whole.observe(speech[0].features)
    )
    np.testing.assert_array_equal(loaded.model.emissions.means, whole.model.emissions.means)
    assert sdcjax.acoustic_bytes(loaded) <= 20_000 and sdcjax.evaluate(loaded, speech).wer < 10


@pytest.mark.parametrize("phones", [3, 45, 600])
def test_every_plan_leaves_room_for_its_gaussians(toy, phones):
    tree = sdcjax.language.context.monophones([f"p{n}" for n in range(phones)])
    parent = dataclasses.replace(toy[0].recognizer, tree=tree, front_end=sdcjax.FrontEnd())
    least = plans.least_budget(parent)
    for budget in least, 2 * least, 10**6, 10**9:
        for frames in 100, 10**5, 10**8:
            found = plans.plans(parent, frames, Recipe(budget))
            assert found
            for plan in found:
                net = plan.network
                used, width = (net.packed_bytes(39), net.outputs) if net else (0, plan.width)
                assert used + plans.least_room(plan, width) <= budget
    with pytest.raises(InputError, match=f"at least {least} bytes"):
        plans.plans(parent, 1000, Recipe(least - 1))


def test_refit_can_be_switched_off(toy):
    data, labels = toy
    moved = data.recognizer.model.emissions._replace(
        means=data.recognizer.model.emissions.means + 1
    )
    model = data.recognizer.model._replace(emissions=moved)
    stats = data.accumulate_labelled(model, data.labelled(labels))
    kept, refitted = (
        sdcjax.expand(compact.tie_within(model, stats, ((0, 1), (2, 3), (4, 5)), 2000, each))
        for each in (False, True)
    )
    assert np.mean(kept.emissions.means - refitted.emissions.means) > 0.7


def test_the_manuals_loop_learns_links(toy, tied):
    data, labels = toy
    page = (Path(__file__).parents[2] / "docs/compact-models.md").read_text(encoding="utf-8")
    shuffled = sdcjax.shuffle_links(jax.random.key(0), tied)
    names = {"jax": jax, "optax": optax, "sdcjax": sdcjax, "labels": labels, "num_states": 12}
    names |= {"sdchmm": shuffled, "cdhmm": data.recognizer.model}
    names["batches"] = 20 * [(data.features(0)[None], labels[0][None])]
    exec(re.search(r"## Learnt links.*?```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert fit(names["sdchmm"], *toy) > fit(shuffled, *toy) + 0.5
