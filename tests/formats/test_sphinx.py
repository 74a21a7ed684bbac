import dataclasses
import itertools
import os
import shutil
import struct
from pathlib import Path

import jax
import numpy as np
import pytest
import soundfile

import sdcjax
from sdcjax.cli.main import main
from sdcjax.formats.arrays import from_arrays, to_arrays
from sdcjax.formats.sphinx import binary, mdef, read_sphinx, write_sphinx
from sdcjax.language.context import LEFT, ContextTree, monophones
from sdcjax.outputs import LIST

pytestmark = pytest.mark.slow

POSITIONS = "bies"


@pytest.fixture(autouse=True)
def commands_leave_the_process_alone(monkeypatch):
    monkeypatch.setattr("sdcjax.cli.process.set_up", lambda *_, **__: None)


def sdcjax_command(name, **flags):
    return main([name, *(f"--{flag}={value}" for flag, value in flags.items())])


@pytest.fixture
def small():
    """A word-internal tree, as if grown here: B's first state depends on its left neighbour."""
    flat, rng = monophones(["B", "A"], garbage=True), np.random.default_rng(0)
    roots = flat.roots.copy()
    roots[1, 0] = 0
    question = np.array([LEFT]), np.array([[False, False, True, False]]), ~np.array([[12, 3]])
    weights = rng.uniform(1, 2, (13, 3))
    weights[5, 1] = 0
    shape = (13, 3, 39)
    model = from_arrays(
        weights, rng.normal(size=shape), rng.uniform(1, 2, shape), rng.uniform(0.3, 0.8, 13)
    )
    lexicon = sdcjax.Lexicon({"ab": [("A", "B"), ("B", "B")], "bä": [("B", "A")]})
    ngram = sdcjax.estimate_bigram([("ab", "bä"), ("ab",)])
    tree = ContextTree(flat.phones, roots, *question)
    return sdcjax.Recognizer(model, sdcjax.FrontEnd("sphinx"), lexicon, tree, ngram)


@pytest.fixture
def folder(small, tmp_path):
    write_sphinx(tmp_path / "model", small)
    return tmp_path / "model"


def scores_in_context(recognizer, features, phones):
    index = [recognizer.tree.phone_index[phone] for phone in phones]
    contexts = np.array(list(itertools.product(index, index, index, range(4), range(3))))
    contexts = contexts[(contexts[:, 0] > 0) | (contexts[:, 2] > 0) | (contexts[:, 3] != 1)]
    scores = sdcjax.state_log_likelihoods(recognizer.model.emissions, recognizer.observe(features))
    return np.asarray(scores)[:, recognizer.tree.lookup(*contexts.T)]


@pytest.mark.parametrize("splice, inputs", [(0, None), (0, 39), (2, 65)])
def test_export_and_import_keep_every_contexts_scores(small, tmp_path, splice, inputs):
    rng = np.random.default_rng(1)
    transform = None if inputs is None else rng.normal(size=(39, inputs + 1)).astype("f") / 8
    small = dataclasses.replace(small, transform=transform, splice=splice)
    write_sphinx(tmp_path, small)
    back, features = read_sphinx(tmp_path), rng.normal(size=(12, 39))
    np.testing.assert_allclose(
        *(scores_in_context(each, features, ["SIL", "A", "B"]) for each in (back, small)), rtol=1e-4
    )
    assert (back.lexicon, back.front_end) == (small.lexicon, small.front_end)
    np.testing.assert_allclose(back.language_model.bigram, small.language_model.bigram, atol=1e-5)
    # Sphinx has one matrix for a phone, which keeps the mean duration.
    stay = small.model.self_loop.tolist()
    merged = float(back.model.self_loop[3 * back.tree.phone_index["B"]])
    assert 1 / (1 - merged) == pytest.approx((1 / (1 - stay[3]) + 1 / (1 - stay[12])) / 2, 1e-5)


def test_kaldi_deltas_leave_as_a_transform(small, tmp_path, caplog):
    write_sphinx(tmp_path, dataclasses.replace(small, front_end=sdcjax.FrontEnd()))
    assert "only approximates" in caplog.text
    cepstra = np.random.default_rng(2).normal(size=(20, 13)) + 9
    ours = sdcjax.features.finish_cepstra(cepstra, sdcjax.FrontEnd())
    cepstra[:, 0] *= 23**0.5
    back = read_sphinx(tmp_path)
    theirs = back.observe(sdcjax.features.finish_cepstra(cepstra, back.front_end))
    np.testing.assert_allclose(theirs, ours, atol=1e-5)


def test_a_front_end_out_of_reach_needs_ready_made_features(small, tmp_path):
    small = dataclasses.replace(small, front_end=sdcjax.FrontEnd(subtract_mean=False))
    with pytest.raises(sdcjax.InputError, match=r"without mean subtraction.*--ready_made"):
        write_sphinx(tmp_path / "out", small)
    assert not (tmp_path / "out").exists()
    write_sphinx(tmp_path / "out", small, ready_made=True)
    assert read_sphinx(tmp_path / "out").front_end.kind == "precomputed"


@pytest.mark.parametrize("scale", [1, 3000])
def test_pocketsphinx_hears_ready_made_features_of_any_scale(small, tmp_path, scale):
    pocketsphinx, arrays = pytest.importorskip("pocketsphinx"), to_arrays(small.model)
    arrays |= {"means": 2 * scale * arrays["means"], "variances": scale**2 * arrays["variances"]}
    write_sphinx(tmp_path, dataclasses.replace(small, model=from_arrays(**arrays)), ready_made=True)
    a, b, silence = [6, 7, 8], [3, 4, 5], [0, 1, 2]
    frames = arrays["means"][np.repeat(silence + b + a + silence, 5), 0]
    language = {"dict": str(tmp_path / "model.dict"), "lm": str(tmp_path / "model.arpa")}
    decoder = pocketsphinx.Decoder(hmm=str(tmp_path), loglevel="FATAL", **language)
    decoder.start_utt()
    decoder.process_cep(np.float32(frames).tobytes(), full_utt=True)
    decoder.end_utt()
    assert decoder.hyp().hypstr == "bä"


@pytest.mark.parametrize("failing", range(4))
def test_a_failed_export_leaves_the_folder_as_it_was(small, folder, monkeypatch, failing):
    (folder / "notes.txt").write_text("mine")
    model = jax.tree.map(lambda x: x / 2, small.model)
    other = dataclasses.replace(small, model=model, front_end=sdcjax.FrontEnd())
    before, calls, replace = {p: p.read_bytes() for p in folder.iterdir()}, [], os.replace

    def flaky(source, target):
        calls.append(target)
        if len(calls) == failing + 1:
            raise OSError(28, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", flaky)
    with pytest.raises(sdcjax.InputError, match="No space left"):
        write_sphinx(folder, other)
    after = {path: path.read_bytes() for path in folder.iterdir()}
    assert after.pop(folder / LIST).startswith(before.pop(folder / LIST)) and after == before


def test_export_deletes_no_file_and_leaves_no_earlier_transform_in_force(small, folder):
    write_sphinx(folder, dataclasses.replace(small, front_end=sdcjax.FrontEnd()))
    (folder / "notes.txt").write_text("mine")
    write_sphinx(folder, small)
    assert read_sphinx(folder).transform is None and (folder / "feature_transform").exists()
    assert (folder / "notes.txt").read_text() == "mine"
    (folder / "sendump").write_text("mine")
    with pytest.raises(sdcjax.InputError, match="sendump: would be read"):
        write_sphinx(folder, small)


@pytest.mark.parametrize(
    "name", ["mdef", "means", "variances", "mixture_weights", "transition_matrices", "feat.params"]
)
@pytest.mark.parametrize("damage", ["missing", "cut", "flipped", "foreign"])
def test_a_damaged_file_is_named(folder, name, damage):
    data = (folder / name).read_bytes()
    (folder / name).unlink()
    if damage != "missing":
        flipped = data[:-9] + b"\xfe" + data[-8:]
        changed = {"cut": data[:-8], "flipped": flipped, "foreign": b"<html>"}[damage]
        (folder / name).write_bytes(changed)
    with pytest.raises(sdcjax.InputError, match=name):
        read_sphinx(folder)


@pytest.mark.parametrize("codebooks, kind", [(1, "semi-continuous"), (4, "PTM")])
def test_other_kinds_are_refused_by_name(folder, codebooks, kind):
    (folder / "means").write_bytes(binary.gaussian_bytes(np.zeros((codebooks, 3, 39))))
    with pytest.raises(sdcjax.InputError, match=kind):
        read_sphinx(folder)


def test_big_endian_files_read_the_same(folder):
    expected, _ = binary.read_gaussians(folder / "means")
    header, mark, body = (folder / "means").read_bytes().partition(b"endhdr\n")
    (folder / "means").write_bytes(header + mark + np.frombuffer(body, "u4").byteswap().tobytes())
    np.testing.assert_array_equal(binary.read_gaussians(folder / "means")[0], expected)


def sendump(weights, order="<", bits=8):
    steps = np.minimum(np.round(np.log(weights.T + 1e-30) / -np.log(1.0001) / 1024), 159)
    if bits == 8:
        texts, sizes = ["cluster_count 0"], struct.pack(f"{order}II", *steps.shape)
    else:
        texts, levels = ["cluster_count 15", "cluster_bits 4"], np.r_[4:19, 159]
        codes = np.pad(abs(steps[..., None] - levels).argmin(-1), ((0, 0), (0, len(weights) % 2)))
        sizes, steps = bytes(levels.tolist()), codes[:, ::2] + 16 * codes[:, 1::2]
    texts = [f"{text}\0".encode() for text in ("title", "header", *texts, "feature_count 1")]
    header = b"".join(struct.pack(f"{order}I", len(text)) + text for text in [*texts, b""])
    return header + sizes + steps.astype(np.uint8).tobytes()


@pytest.mark.parametrize("order, bits", [("<", 8), (">", 8), ("<", 4)])
def test_sendump_stands_in_for_the_weights(folder, order, bits):
    expected = to_arrays(read_sphinx(folder).model)["weights"]
    content = sendump(binary.read_table(folder / "mixture_weights")[:, 0], order, bits)
    (folder / "mixture_weights").unlink()
    (folder / "sendump").write_bytes(content)
    np.testing.assert_allclose(to_arrays(read_sphinx(folder).model)["weights"], expected, atol=0.03)
    (folder / "sendump").write_bytes(content[:-3])
    with pytest.raises(sdcjax.InputError, match=r"sendump: cut short.*mixture_weights"):
        read_sphinx(folder)


def test_states_that_never_stay_or_never_leave_are_exported(small, tmp_path):
    model = small.model._replace(self_loop=np.float32([0, 1] + [0.5] * 11))
    write_sphinx(tmp_path, dataclasses.replace(small, model=model))
    np.testing.assert_allclose(read_sphinx(tmp_path).model.self_loop[:2], [0, 1], atol=2e-4)


def test_pocketsphinxs_own_model_has_a_binary_mdef_and_is_ptm():
    folder = Path(pytest.importorskip("pocketsphinx").get_model_path()) / "en-us" / "en-us"
    definition = mdef.read_definition(folder / "mdef")
    count = len(definition.phones)
    np.testing.assert_array_equal(definition.senones[:count].ravel(), np.arange(3 * count))
    # Each senone belongs to one phone, so the columns were read in the right order.
    owners = np.unique([definition.senones[count:, 1], definition.triphones[:, 0]], axis=1)
    assert len(set(owners[0])) == owners.shape[1]
    weights = binary.read_sendump(folder / "sendump", definition.num_senones, 128, streams=3)
    np.testing.assert_allclose(weights.sum(axis=-1), 1, atol=0.11)  # Within one step of rounding.
    with pytest.raises(sdcjax.InputError, match="PTM"):
        read_sphinx(folder)


def test_listed_triphones_are_exact_and_the_rest_back_off(data):
    source = data("sphinx-an4-model")
    recognizer = read_sphinx(source)
    rows = [line.split() for line in (source / "mdef").read_text().splitlines()[10:]]
    listed = {tuple(row[:4]): list(map(int, row[6:9])) for row in rows}

    def senones(phone, left, right, position):
        inner = "SIL" if position in "bs" else left, "SIL" if position in "es" else right
        tried = [(phone, *pair, p) for pair in ((left, right), inner) for p in position + "ibes"]
        return next(listed[key] for key in [*tried, (phone, "-", "-", "-")] if key in listed)

    tree, rng = recognizer.tree, np.random.default_rng(0)
    contexts = [key for key in listed if key[1] != "-"]
    contexts += [(*rng.choice(tree.phones, 3), rng.choice(list(POSITIONS))) for _ in range(5000)]
    index = tree.phone_index
    states = [
        tree.triphone(index[left], index[phone], index[right], POSITIONS.index(position))
        for phone, left, right, position in contexts
    ]
    theirs = binary.read_gaussians(source / "means")[0][:, 0, 0]
    ours = to_arrays(recognizer.model)["means"][:, 0, 0]
    np.testing.assert_array_equal(ours[np.array(states)], theirs[[senones(*c) for c in contexts]])


@pytest.fixture(scope="module")
def an4(data):
    etc = data("an4") / "etc"
    return sdcjax.load_corpus(data("an4")).split("test"), etc / "an4.dic", etc / "an4.lm"


def pocketsphinx_decodes(folder, utterances, lexicon, lm):
    peer = pytest.importorskip("pocketsphinx")
    decoder = peer.Decoder(hmm=str(folder), dict=str(lexicon), lm=str(lm), loglevel="FATAL")
    hypotheses = []
    for utterance in utterances:
        decoder.start_utt()
        decoder.process_raw(soundfile.read(utterance.path, dtype="int16")[0].tobytes(), False, True)
        decoder.end_utt()
        hypotheses.append(decoder.hyp().hypstr.split())
    return sdcjax.word_errors([utterance.words for utterance in utterances], hypotheses)


def test_pocketsphinx_decodes_the_imported_and_the_compressed_model(data, an4, tmp_path):
    source, plain, tied = data("sphinx-an4-model"), tmp_path / "plain.npz", tmp_path / "tied.npz"
    original = pocketsphinx_decodes(source, *an4)
    assert sdcjax_command("import_model", format="sphinx", source=source, out=plain) == 0
    assert sdcjax_command("convert", model=plain, out=tied, streams=20, prototypes=128) == 0
    results = []
    for model in (plain, tied):
        assert sdcjax_command("export_model", format="sphinx", model=model, out=tmp_path / "o") == 0
        results.append(pocketsphinx_decodes(tmp_path / "o", *an4))
    print(f"WER: Sphinx's {original.wer:.1f}, tied {results[1].wer:.1f}")
    assert results[0].hypotheses == original.hypotheses
    assert results[1].wer <= min(original.wer, 15.3) + 1.5


def test_our_decoder_matches_pocketsphinx_on_its_cepstra(data, an4, tmp_path):
    (utterances, lexicon, lm), source = an4, tmp_path / "source"
    shutil.copytree(data("sphinx-an4-model"), source, copy_function=shutil.copyfile)
    source.chmod(0o700)
    for path in (lexicon, lm):
        shutil.copyfile(path, source / path.name)
    recognizer = read_sphinx(source)
    lines = [line.split() for line in (source / "features" / "pocketsphinx.hyp").open()]
    names = [line.pop().strip("()") for line in lines]
    paths = [source / "features" / f"{name}.mfc" for name in names]
    ours = sdcjax.decode(recognizer, [sdcjax.read_features(p, recognizer.front_end) for p in paths])
    references = [next(u.words for u in utterances if u.id.endswith(name)) for name in names]
    errors = [sdcjax.word_errors(references, each).errors for each in (ours, lines)]
    assert errors[0] <= errors[1] + 2


@pytest.mark.parametrize("scale", [1, 127])
def test_pocketsphinx_decodes_audio_with_a_model_of_our_features(data, an4, tmp_path, scale):
    # One Gaussian a tied state, fitted to our features under the imported model's alignments.
    parent, front_end = read_sphinx(data("sphinx-an4-model"), *an4[1:]), sdcjax.FrontEnd()
    speech = sdcjax.load_corpus(data("an4")).split("train")[::6]
    aligned = sdcjax.load_examples(speech, parent.front_end)
    paths = [sdcjax.align(parent, e).states for e in aligned if e.num_frames <= 256]
    by_id = {example.id: example for example in sdcjax.load_examples(speech, front_end)}
    ours = [by_id[e.id].features for e in aligned if e.num_frames <= 256]
    frames = np.concatenate([f[: len(path)] for f, path in zip(ours, paths, strict=True)])
    frames = scale * frames
    states = np.concatenate([path[: len(f)] for f, path in zip(ours, paths, strict=True)])
    tree = parent.tree
    roots = (3 * tree.state_phones + tree.state_positions)[states]
    groups = [frames[roots == root] for root in range(tree.roots.size)]
    groups = [group if len(group) > 5 else frames for group in groups]
    model = from_arrays(
        np.ones((len(groups), 1)),
        [[group.mean(axis=0)] for group in groups],
        [[0.8 * group.var(axis=0) + 0.2 * frames.var(axis=0)] for group in groups],
        parent.model.self_loop[: len(groups)],
    )
    changes = {"model": model, "front_end": front_end, "tree": monophones(tree.phones)}
    changes["transform"] = None if scale == 1 else scale * np.eye(39, 40, dtype=np.float32)
    recognizer, utterances = dataclasses.replace(parent, **changes), an4[0][::3]
    write_sphinx(tmp_path, recognizer)
    language = tmp_path / "model.dict", tmp_path / "model.arpa"
    theirs = pocketsphinx_decodes(tmp_path, utterances, *language)
    expected = sdcjax.evaluate(recognizer, sdcjax.load_examples(utterances, front_end))
    assert theirs.wer < expected.wer + 8 < 60
