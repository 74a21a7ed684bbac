"""Graphs and searches against an enumeration of everything that could have been said."""

import dataclasses
import functools
import itertools
import math

import jax
import numpy as np
import pytest

from sdcjax import hmm
from sdcjax.language.graphs import path_contexts, transcript_graph, word_loop_graph
from sdcjax.language.ngram import NEVER, LanguageModel
from sdcjax.language.search_network import build_network
from sdcjax.recognition import native_search
from sdcjax.recognition.native_search import BeamSearch, PackedNetwork
from sdcjax.recognition.scan_search.pieces import ScanSearch
from sdcjax.recognition.scan_search.tables import tabulate

KINDS = ["monophone", "word_internal", "cross_word"]
FRAMES = 13
forward, viterbi = jax.jit(hmm.forward), jax.jit(hmm.viterbi)


def contexts_of(pieces):
    """The context of each HMM state, for words given as tuples of phone numbers."""
    phones = [0, *itertools.chain(*pieces), 0]
    positions = [p for w in pieces for p in ([3] if len(w) == 1 else [0, *[1] * (len(w) - 2), 2])]
    return [
        (*(phones[i : i + 3] if phones[i + 1] else (0, 0, 0)), position, state)
        for i, position in enumerate(positions)
        for state in range(3)
    ]


def utterances(recognizer, room, words=(), pieces=()):
    """Every (words, contexts) of at most `room` phones."""
    if pieces:
        yield words, contexts_of(pieces)
    if room and pieces[-1:] != ((0,),):
        yield from utterances(recognizer, room - 1, words, (*pieces, (0,)))
    for word, pronunciations in recognizer.lexicon.pronunciations.items():
        for spelled in pronunciations:
            phones = tuple(map(recognizer.tree.phones.index, spelled))
            if len(phones) <= room:
                said = (*words, word), (*pieces, phones)
                yield from utterances(recognizer, room - len(phones), *said)


@np.errstate(divide="ignore")
def chain_score(recognizer, contexts, scores, combine=np.maximum):
    states = recognizer.tree.lookup(*np.array(contexts).T)
    loop = recognizer.model.self_loop[states].astype(float)
    best = np.where(np.arange(len(states)) == 0, scores[0, states], -np.inf)
    for frame in scores[1:]:
        moved = np.append([-np.inf], (best + np.log1p(-loop))[:-1])
        best = combine(best + np.log(loop), moved) + frame[states]
    return best[-1] + np.log1p(-loop[-1])


def language_score(recognizer, words):
    model = recognizer.language_model
    listed = dict(zip(map(tuple, model.bigram_pairs.tolist()), model.bigram, strict=True))
    pairs = itertools.pairwise([0, *map(model.words.index, words), 1])
    terms = [
        [listed[h, w]] if (h, w) in listed else [model.backoff[h], model.unigram[w]]
        for h, w in pairs
    ]
    if min(itertools.chain(*terms)) <= np.float32(NEVER):
        return -np.inf
    total = sum(itertools.chain(*terms))
    return recognizer.language_weight * total - recognizer.word_penalty * len(words)


def make_search(route, recognizer, beam=math.inf, weights=None):
    network = build_network(recognizer.lexicon, recognizer.language_model, recognizer.tree)
    weights = weights or [(recognizer.language_weight, recognizer.word_penalty)]
    if route == "exact":
        tables = tabulate(network, recognizer.tree.num_states)
        return ScanSearch(tables, recognizer.model.self_loop, weights, beam, math.inf)
    if not native_search.available():
        pytest.skip("needs a C++ compiler")
    packed = PackedNetwork(network, recognizer.tree.num_states)
    return BeamSearch(packed, recognizer.model.self_loop, weights, beam, max_active=5)


def random_language(recognizer, rng):
    """Bigrams on both sides of their back-off, forbidden ones, and words that never back off."""
    words = recognizer.language_model.words

    def scores(count, never):
        values = np.where(rng.random(count) < never, NEVER, -rng.exponential(2, count))
        return values.astype(np.float32)

    pairs = np.argwhere(rng.random((len(words), len(words))) < 0.5).astype(np.int32)
    pairs = pairs[(pairs[:, 0] != 1) & (pairs[:, 1] != 0)]
    unigram, backoff = np.append(scores(2, 0), scores(len(words) - 2, 0.1)), scores(len(words), 0.2)
    return LanguageModel(words, unigram, backoff, pairs, scores(len(pairs), 0.3))


def random_scores(recognizer, seed, frames=FRAMES):
    shape = frames, recognizer.tree.num_states
    return 4 * np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def check_against_enumeration(recognizer, seed, routes):
    scores, weights = random_scores(recognizer, seed), [(seed % 4, 4 - 3 * (seed % 5)), (1.5, 0)]
    acoustic = {}
    for words, contexts in utterances(recognizer, FRAMES // 3):
        acoustic[words] = max(
            chain_score(recognizer, contexts, scores), acoustic.get(words, -np.inf)
        )
    # The second time round, a search has started afresh after `finish`.
    for search in 2 * [make_search(route, recognizer, weights=weights) for route in routes]:
        search.advance(scores[:5])
        search.advance(scores[5:])
        for (weight, penalty), (found, score) in zip(weights, search.finish(), strict=True):
            weighted = dataclasses.replace(recognizer, language_weight=weight, word_penalty=penalty)
            totals = {said: x + language_score(weighted, said) for said, x in acoustic.items()}
            assert score == pytest.approx(max(totals.values()), abs=1e-3)
            words = tuple(recognizer.language_model.words[word] for word in found)
            assert score == -np.inf or score == pytest.approx(totals[words], abs=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_search_finds_the_best_sentence(toy, kind):
    for seed in range(3):
        check_against_enumeration(toy(kind), seed, ["exact", "beam"])


@pytest.mark.parametrize("kind", KINDS)
def test_a_listed_bigram_counts_even_below_its_back_off(toy, kind):
    recognizer = toy(kind)
    for seed in range(12):
        model = random_language(recognizer, np.random.default_rng(seed))
        changed = dataclasses.replace(recognizer, language_model=model)
        check_against_enumeration(changed, seed, ["beam"] if seed else ["exact", "beam"])


@pytest.mark.parametrize("kind", KINDS)
def test_words_without_listed_successors_share_what_follows_them(toy, kind):
    recognizer, sizes = toy(kind), []
    model = recognizer.language_model
    for backoff in [0, 0, -1, -1, -3, -1, -3], [0, 0, -1, -2, -3, -4, -5]:
        unlisted = np.float32(backoff), model.bigram_pairs[:1], model.bigram[:1]
        language = LanguageModel(model.words, model.unigram, *unlisted)
        changed = dataclasses.replace(recognizer, language_model=language)
        for seed in range(1, 4):
            check_against_enumeration(changed, seed, ["beam"])
        sizes.append(len(build_network(changed.lexicon, language, changed.tree).final))
    assert sizes[0] < sizes[1]


def test_self_loops_may_be_zero_or_one(toy):
    recognizer = toy()
    for seed in range(4):
        loops = np.random.default_rng(seed).choice(np.float32([0, 1, 0.5]), 60, p=[0.4, 0.1, 0.5])
        changed = dataclasses.replace(recognizer, model=recognizer.model._replace(self_loop=loops))
        check_against_enumeration(changed, seed, ["exact", "beam"])


def test_pruning_does_not_depend_on_the_pieces_in_which_frames_come(toy):
    search, scores = make_search("beam", toy(), beam=12), random_scores(toy(), 0, frames=300)
    results = []
    for pieces in (1, 7, 300):
        for piece in np.array_split(scores, pieces):
            search.advance(piece)
        results.append(search.finish())
    assert len(results[0][0][0]) > 5 and results[0] == results[1] == results[2]


def test_searches_agree_on_a_long_utterance_whose_records_are_collected(toy):
    recognizer = toy()
    scores, results = random_scores(recognizer, 0, frames=8000), []
    for route in ("exact", "beam"):
        search = make_search(route, recognizer)
        search.advance(scores)
        results += search.finish()
    assert len(results[0][0]) > 200
    assert results[0][0] == results[1][0]
    assert results[0][1] == pytest.approx(results[1][1], rel=1e-5)


@pytest.mark.parametrize("route", ["exact", "beam"])
def test_no_path_gives_no_words(toy, route):
    recognizer = toy()
    search, scores = make_search(route, recognizer, beam=50), random_scores(recognizer, 0)
    for impossible in (scores[:0], scores[:2], np.full_like(scores, -np.inf)):
        search.advance(impossible)
        assert search.finish() == [([], -np.inf)]


@pytest.mark.parametrize("kind", KINDS)
def test_graphs_hold_each_way_of_speaking_once(toy, kind):
    recognizer = toy(kind)
    lexicon, tree, loop = recognizer.lexicon, recognizer.tree, recognizer.model.self_loop
    scores = random_scores(recognizer, 0) / 4
    everything = list(utterances(recognizer, FRAMES // 3))
    score = functools.partial(chain_score, recognizer, scores=scores)

    for words in [(), ("ab",), ("b", "a"), ("a", "b", "a"), ("b", "ab")]:
        ways = [contexts for said, contexts in everything if said == words]
        transcript = transcript_graph(words, lexicon, tree)
        graph = hmm.pad_graph(transcript.graph, 128, 128)
        total = np.logaddexp.reduce([score(way, combine=np.logaddexp) for way in ways])
        assert forward(scores, graph, loop) == pytest.approx(total, abs=1e-3)
        _, nodes = viterbi(scores, graph, loop)
        contexts = path_contexts(transcript, nodes)[np.diff(nodes, prepend=-1) != 0]
        assert list(map(tuple, contexts)) == max(ways, key=score)

    graph = word_loop_graph(lexicon, tree, recognizer.language_model, 2.0, 1.0).graph
    totals = [score(c, combine=np.logaddexp) + language_score(recognizer, w) for w, c in everything]
    assert forward(scores, graph, loop) == pytest.approx(np.logaddexp.reduce(totals), abs=1e-3)
