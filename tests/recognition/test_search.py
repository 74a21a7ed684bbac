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
from sdcjax.language.network import build_network
from sdcjax.recognition import beam_search
from sdcjax.recognition.beam_search import BeamSearch, PackedNetwork
from sdcjax.recognition.exact_search import ExactSearch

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


def chain_score(recognizer, contexts, scores, combine=np.maximum):
    states = recognizer.tree.lookup(*np.array(contexts).T)
    loop = recognizer.model.self_loop[states].astype(float)
    best = np.where(np.arange(len(states)) == 0, scores[0, states], -np.inf)
    for frame in scores[1:]:
        moved = np.append(-np.inf, (best + np.log1p(-loop))[:-1])
        best = combine(best + np.log(loop), moved) + frame[states]
    return best[-1] + np.log1p(-loop[-1])


def language_score(recognizer, words):
    model = recognizer.language_model
    listed = dict(zip(map(tuple, model.bigram_pairs.tolist()), model.bigram, strict=True))
    pairs = itertools.pairwise([0, *map(model.words.index, words), 1])
    total = sum(listed.get((h, w), model.backoff[h] + model.unigram[w]) for h, w in pairs)
    return recognizer.language_weight * total - recognizer.word_penalty * len(words)


def make_search(route, recognizer, beam=math.inf):
    network = build_network(recognizer.lexicon, recognizer.language_model, recognizer.tree)
    settings = recognizer.model.self_loop, recognizer.language_weight, recognizer.word_penalty
    if route == "exact":
        return ExactSearch(network, *settings)
    if not beam_search.available():
        pytest.skip("needs a C++ compiler")
    return BeamSearch(PackedNetwork(network), *settings, beam, max_active=5)


def random_scores(recognizer, seed, frames=FRAMES):
    shape = frames, recognizer.tree.num_states
    return 4 * np.random.default_rng(seed).normal(size=shape).astype(np.float32)


@pytest.mark.parametrize("route", ["exact", "beam"])
@pytest.mark.parametrize("kind", KINDS)
def test_search_finds_the_best_sentence(toy, kind, route):
    for seed in range(6):
        recognizer = dataclasses.replace(toy(kind), language_weight=seed, word_penalty=4 - 3 * seed)
        scores, search = random_scores(recognizer, seed), make_search(route, recognizer)
        totals = {}
        for words, contexts in utterances(recognizer, FRAMES // 3):
            total = chain_score(recognizer, contexts, scores) + language_score(recognizer, words)
            totals[words] = max(total, totals.get(words, -np.inf))
        for _ in range(2):  # A search starts afresh after `finish`.
            search.advance(scores[:5])
            search.advance(scores[5:])
            found, score = search.finish()
            words = tuple(recognizer.language_model.words[word] for word in found)
            assert score == pytest.approx(max(totals.values()), abs=1e-3)
            assert score == pytest.approx(totals[words], abs=1e-3)


def test_searches_agree_on_a_long_utterance_whose_records_are_collected(toy):
    recognizer = toy()
    scores, results = random_scores(recognizer, 0, frames=8000), []
    for route in ("exact", "beam"):
        search = make_search(route, recognizer)
        search.advance(scores)
        results.append(search.finish())
    assert len(results[0][0]) > 200
    assert results[0][0] == results[1][0]
    assert results[0][1] == pytest.approx(results[1][1], rel=1e-5)


@pytest.mark.parametrize("route", ["exact", "beam"])
def test_no_path_gives_no_words(toy, route):
    recognizer = toy()
    search, scores = make_search(route, recognizer, beam=50), random_scores(recognizer, 0)
    for impossible in (scores[:0], scores[:2], np.full_like(scores, -np.inf)):
        search.advance(impossible)
        assert search.finish() == ([], -np.inf)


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
