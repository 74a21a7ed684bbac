"""JSGF grammars as language models that allow their sentences and nothing else."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import Int

from sdcjax.errors import InputError
from sdcjax.files import PathLike
from sdcjax.language._compiler import END, NUMBER, RULE, Label, State, compile_rules
from sdcjax.language._imports import link, read_text
from sdcjax.language.lexicon import Lexicon
from sdcjax.language.meanings import Role
from sdcjax.language.ngram import NEVER, LanguageModel, some
from sdcjax.names import named

MAX_WORDS = 50_000
"""The most words that a grammar may have, counting each once for every state that it leads to."""


@named("Grammar")
@dataclasses.dataclass(frozen=True, eq=False)
class Grammar(LanguageModel):
    """A language model that never backs off, whose `words` has a copy for each state after a word.

    Attributes:
        histories: For each word, the word under which the state after it lists its bigrams.
        slots: The tags around each word.
        roles: What else each word stands for.
        places: A file and line for each spelling, for messages. A model file does not keep them.
    """

    histories: Int[np.ndarray, " words"]
    slots: tuple[tuple[str, ...], ...]
    roles: tuple[Role, ...]
    places: Mapping[str, str] = dataclasses.field(default_factory=dict, repr=False)

    @property
    def rules(self) -> tuple[str, ...]:
        """The names of its public rules."""
        return tuple(dict.fromkeys(role.rule for role in self.roles if role.rule))

    def only(self, rules: Iterable[str]) -> "Grammar":
        """The sentences of these public rules, with the scores that they have now."""
        wanted = {rules} if isinstance(rules, str) else set(rules)
        if unknown := sorted(wanted - set(self.rules)):
            raise InputError(
                f"the grammar has no public rule <{unknown[0]}>: "
                f"it has {', '.join(self.rules) or 'none with a name'}"
            )
        allowed = np.array([role.rule in (*wanted, "") for role in self.roles])
        kept = allowed[self.bigram_pairs[:, 1]]
        return dataclasses.replace(
            self, bigram_pairs=self.bigram_pairs[kept], bigram=self.bigram[kept]
        )

    def spelled_by(self, lexicon: Lexicon) -> "Grammar":
        """The grammar as it is, since dropping a word would drop its sentences."""
        if missing := [w for w in dict.fromkeys(self.words[2:]) if lexicon.spell(w) not in lexicon]:
            raise InputError(f"the lexicon lacks words of the model's grammar: {some(missing)}")
        return self


def read_grammar(path: PathLike) -> Grammar:
    """Reads a JSGF file, in the encoding that its header names, and the files that it imports."""
    return _compiled(read_text(path), str(path), path)


def parse_grammar(text: str, source: str = "grammar") -> Grammar:
    """The sentences of the public rules of a JSGF `text`, which errors call `source`.

    The words that may come next are equally likely, but an alternative with a weight has that
    share as a whole. Saying nothing is always allowed. An `InputError` gives the line of a mistake,
    of recursion that is not finite-state, or of a rule that is too large.
    """
    return _compiled(text, source, None)


def _compiled(text: str, source: str, path: PathLike | None) -> Grammar:
    try:
        grammar = _grammar(*compile_rules(rules := link(text, source, path)))
    except RecursionError:
        raise InputError(f"{source}: its brackets or rules are nested too deeply") from None
    count, place = len(grammar.words) - 2, rules.public[0].place
    if not count:
        raise InputError(f"{place}: no sentence of the public rules has a word and an end")
    if count > MAX_WORDS:
        raise InputError(
            f"{place}: the grammar is too large: it expands to {count:,} words, "
            f"and the limit is {MAX_WORDS:,}"
        )
    return grammar


def _grammar(states: list[State], places: dict[str, str]) -> Grammar:
    before: list[set[str]] = [set() for _ in states]
    for label, target in (arc for state in states for arc in state.items() if arc[1] >= 0):
        before[target].update(label.slots)

    def word_of(label: Label, source: int, target: int) -> tuple:
        """Only a slot that an earlier word can have needs a mark where it is opened."""
        rule = "".join(x.removeprefix(RULE) for x in label.opened if x.startswith(RULE))
        again = [slot for slot in label.opened if slot in before[source]]
        tags, reopened = (tuple(x for x in xs if x != NUMBER) for xs in (label.slots, again))
        role = Role(rule, reopened, NUMBER in label.slots, NUMBER in again)
        return label.word, tags, role, target

    # The start has a state of its own, or a loop back to it could end there as silence can.
    words = {("<s>", (), Role(), len(states)): 0, word_of(END, 0, -1): 1}
    for source, state in enumerate(states):
        for label, target in state.items():
            words.setdefault(word_of(label, source, target), len(words))
    names, tags, roles, targets = zip(*words, strict=True)
    standing = {target: number for number, target in reversed(list(enumerate(targets)))}
    bigrams = {}
    for number, state in enumerate([*states, states[0]]):
        if number in standing and state:
            scores: dict[int, float] = {}
            for label, target in state.items():
                at, cost = words[word_of(label, number % len(states), target)], label.cost
                scores[at] = np.logaddexp(scores[at], -cost) if at in scores else -cost
            total = np.logaddexp.reduce(list(scores.values()))
            bigrams.update({(standing[number], word): x - total for word, x in scores.items()})
    bigrams[0, 1] = 0.0
    pairs, never = sorted(bigrams), np.full(len(words), NEVER, np.float32)
    return Grammar(
        *(names, never, never, np.array(pairs, np.int32)),
        np.maximum([bigrams[pair] for pair in pairs], NEVER / 2).astype(np.float32),
        *(np.array([standing[target] for target in targets], np.int32), tags, roles, places),
    )
