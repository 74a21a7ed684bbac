"""A recogniser that adapts to a new task in service, and the diphones that give it room to."""

import dataclasses
from collections.abc import Iterable, Iterator

import jax.numpy as jnp
import numpy as np

from sdcjax.adaptation import OnlineInfo, OnlineOptions, OnlineState, online_step
from sdcjax.corpus import Example
from sdcjax.emissions.model import HMM, select_states
from sdcjax.errors import InputError
from sdcjax.language.context import LEFT, RIGHT, STATES_PER_PHONE, ContextTree
from sdcjax.language.graphs import vocabulary
from sdcjax.recognition import Recognizer
from sdcjax.training.adapt_speech import adaptation_set, padded_speech, self_transcribed


def adapt_online(
    recognizer: Recognizer,
    state: OnlineState,
    examples: Iterable[Example],
    options: OnlineOptions | None = None,
    *,
    unsupervised: bool = False,
) -> Iterator[tuple[OnlineState, OnlineInfo]]:
    """The state after each of `examples`, which may be an endless stream.

    `state` is `online_init(recognizer.model)` or an earlier result. If `unsupervised`, the words
    are those that the model so far recognises. An utterance that cannot be used gives a warning,
    the same state, and an `info` of no frames.
    """
    have, need = state.model.emissions.means.shape, recognizer.model.emissions.means.shape[-1]
    if (have[0], have[-1]) != (recognizer.tree.num_states, need):
        raise InputError(
            f"state has {have[0]} states of {have[-1]} features, "
            f"but the recogniser has {recognizer.tree.num_states} of {need}"
        )
    for example in examples:
        if unsupervised:
            [example] = self_transcribed(
                dataclasses.replace(recognizer, model=state.model), [example]
            )
        try:
            [speech] = padded_speech(adaptation_set(recognizer, [example]))
        except InputError:
            gaussians = jnp.sum(jnp.isfinite(state.model.emissions.log_weights))
            yield state, OnlineInfo(jnp.array(-jnp.inf), jnp.array(0), jnp.array(0), gaussians)
            continue
        state, info = online_step(state, speech, options)
        yield state, info


def expand_diphones(recognizer: Recognizer) -> Recognizer:
    """Copies monophone states once for each context in the vocabulary (Bub and Höge, 1998).

    A phone's first state gets a copy for each phone that precedes it within a word, and its last
    for each that follows; the edge of the word counts as one. The middle state stays shared, and
    contexts outside the vocabulary keep the monophone. The result scores exactly as before.
    """
    tree, model = recognizer.tree, recognizer.model
    if len(tree.subjects):
        raise InputError("only monophones expand to diphones, and this model depends on context")
    contexts = set()
    for choices in vocabulary(recognizer.lexicon, recognizer.language_model, tree).values():
        for word in choices:
            for left, phone, right in zip((0, *word[:-1]), word, (*word[1:], 0), strict=True):
                if phone not in (0, tree.garbage):
                    contexts |= {
                        (phone, 0, LEFT, left),
                        (phone, STATES_PER_PHONE - 1, RIGHT, right),
                    }

    # Each copy gets one question, put in front of those that its state already has.
    ordered, roots = sorted(contexts), tree.roots.copy()
    members = np.zeros((len(ordered), tree.members.shape[1]), bool)
    subjects, children = np.zeros(len(ordered), np.int32), np.zeros((len(ordered), 2), np.int32)
    sources = list(range(tree.num_states))
    for question, (phone, position, side, neighbour) in reversed(list(enumerate(ordered))):
        subjects[question], members[question, neighbour] = side, True
        children[question] = roots[phone, position], ~len(sources)
        roots[phone, position] = question
        sources.append(~tree.roots[phone, position])
    copied = jnp.array(sources)
    return dataclasses.replace(
        recognizer,
        model=HMM(select_states(model.emissions, copied), jnp.asarray(model.self_loop)[copied]),
        tree=ContextTree(tree.phones, roots, subjects, members, children),
    )
