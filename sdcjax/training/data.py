"""Transcribed utterances as a `Dataset`."""

import dataclasses
import functools
import logging
import operator
import weakref
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from jax.sharding import Mesh

from sdcjax.corpus import Example
from sdcjax.emissions.model import HMM
from sdcjax.emissions.stats import Stats
from sdcjax.errors import InputError
from sdcjax.estimation.data.chunks import Labels
from sdcjax.estimation.data.dataset import Dataset, Lazy
from sdcjax.estimation.em import DEFAULT_BEAM
from sdcjax.estimation.passes.aligning import aligned_nodes, aligned_states
from sdcjax.estimation.passes.limits import most_cells
from sdcjax.estimation.passes.totals import accumulate, accumulate_labelled
from sdcjax.features.transforms import Affine, apply_affine
from sdcjax.hmm import min_frames
from sdcjax.language.context import ContextTree
from sdcjax.language.graphs import TranscriptGraph, flat_states, path_contexts, transcript_graph
from sdcjax.names import named
from sdcjax.recognition import Recognizer
from sdcjax.tying import feature_correlation

logger = logging.getLogger(__name__)

_latest: weakref.WeakKeyDictionary[Example, tuple] = weakref.WeakKeyDictionary()


@named("TrainingSet")
@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False, kw_only=True)
class TrainingSet(Dataset):
    """The `Dataset` of examples under a recogniser: its features, and its graphs of their words.

    The set serves any model with that recogniser's tree. An example that cannot be trained on is
    left out of `examples`, with a warning that names it, and `skipped` keeps the reasons. The
    others lose the inside of their long pauses.
    """

    recognizer: Recognizer
    examples: Sequence[Example]
    transcripts: Sequence[TranscriptGraph]
    transforms: Mapping[str, Affine]
    """By speaker, what is applied to the recogniser's features."""
    skipped: dict[str, str]

    _EACH_UTTERANCE = (*Dataset._EACH_UTTERANCE, "examples", "transcripts")

    def __init__(
        self,
        recognizer: Recognizer,
        examples: Sequence[Example],
        mesh: Mesh | None = None,
        quietly: bool = False,
    ) -> None:
        usable, transcripts, skipped = [], [], {}
        limit = most_cells(recognizer.model, np.zeros(0, np.float32), mesh)
        for example in examples:
            try:
                example, transcript = _prepared(example, recognizer)
                if example.num_frames * len(transcript.graph.states) > limit:
                    raise InputError(
                        f"{example.seconds:.0f} s is too long to train on without the native "
                        "pruned pass; cut it into segments"
                    )
                transcripts.append(transcript)
                usable.append(example)
            except InputError as error:
                skipped[example.id] = str(error)
                logger.log(
                    logging.DEBUG if quietly else logging.WARNING,
                    "Skipping %s: %s",
                    example.id,
                    error,
                )
        if not usable:
            reasons = [f"; {name}: {reason}" for name, reason in skipped.items()]
            raise InputError(
                f"none of the {len(examples)} utterances is usable{''.join(reasons[:1])}"
            )
        lengths, graphs = [e.num_frames for e in usable], [t.graph for t in transcripts]
        arrays, states = _observed(recognizer, usable, {}), recognizer.tree.num_states
        super().__init__(arrays, np.array(lengths), graphs, (), states, mesh)
        vars(self).update(recognizer=recognizer, examples=usable, transcripts=transcripts)
        vars(self).update(transforms={}, skipped=skipped)

    def name(self, index: int) -> str:
        return self.examples[index].id

    def labelled(self, labels: Labels, num_states: int | None = None) -> Self:
        """As for any `Dataset`. Labels may also cover the long pauses that the set leaves out."""

        def kept(states: np.ndarray, example: Example) -> np.ndarray:
            whole = example.kept is not None and len(states) == len(example.kept)
            return np.asarray(states)[example.kept] if whole else states

        same = len(labels) == len(self)
        return super().labelled([*map(kept, labels, self.examples)] if same else labels, num_states)

    def places(self, examples: Sequence[Example]) -> list[int]:
        """The index of each of `examples` that is in this set."""
        place = {example.id: index for index, example in enumerate(self.examples)}
        return [place[example.id] for example in examples if example.id in place]

    def subset(self, examples: Sequence[Example]) -> Self:
        """Those of `examples` that are in this set. It needs no new graphs or compilations."""
        return self.take(self.places(examples))

    def under(self, recognizer: Recognizer, transforms: Mapping[str, Affine] | None = None) -> Self:
        """The same utterances as another recogniser sees them, with a transform for any speaker.

        With another tree or lexicon the labels are dropped, and graphs are built when first needed.
        """
        examples, lexicon, tree = self.examples, recognizer.lexicon, recognizer.tree
        transforms = transforms or {}
        arrays = _observed(recognizer, examples, transforms)
        seen = self._with(recognizer=recognizer, arrays=arrays, transforms=transforms)
        trees = (each.to_arrays().values() for each in (tree, self.recognizer.tree))
        if all(map(np.array_equal, *trees)) and lexicon == self.recognizer.lexicon:
            return seen
        graph = functools.cache(lambda i: transcript_graph(examples[i].words, lexicon, tree))
        return seen._with(
            transcripts=Lazy(graph, len(self)),
            graphs=Lazy(lambda index: graph(index).graph, len(self)),
            labels=(),
            num_states=tree.num_states,
        )

    def without_garbage(self) -> Self:
        """With -1 as the label of the garbage phone, which stands for words of unknown sound."""
        tree = self.recognizer.tree
        states = np.where(tree.state_phones == tree.garbage, -1, np.arange(tree.num_states))
        return self.labelled([np.append(states, [-1])[each] for each in self.labels])

    def correlation(self) -> np.ndarray:
        """The correlation matrix of the features, for choosing streams."""
        return feature_correlation(self.arrays)

    def accumulate(self, model: HMM, beam: float | None = DEFAULT_BEAM) -> Stats:
        """The statistics of a Baum-Welch pass; with `beam=None`, of the unpruned one."""
        return accumulate(model, self, beam=beam)

    def accumulate_labelled(self, model: HMM, frames: Dataset, hard: bool = False) -> Stats:
        """The statistics of a pass over `self.labelled(labels)`."""
        return accumulate_labelled(model, frames, hard, self.mesh)

    def align(self, model: HMM, tree: ContextTree | None = None) -> list[np.ndarray]:
        """The state of every frame on the best path; with `tree`, that tree's state instead."""
        if tree is not None:
            return [tree.lookup(*contexts.T) for contexts in self.align_contexts(model)]
        return aligned_states(model, self)

    @named("data:TrainingSet.align_contexts")
    def align_contexts(self, model: HMM) -> list[np.ndarray]:
        """The phonetic context `[frames, 5]` of every frame on the best path."""
        pairs = zip(self.transcripts, aligned_nodes(model, self), strict=True)
        return [path_contexts(*pair).astype(np.int16) for pair in pairs]

    def uniform_labels(self) -> list[np.ndarray]:
        """Every state of each transcript gets an equal share of the frames: the flat start."""
        labels = []
        for example in self.examples:
            states = flat_states(example.words, self.recognizer.lexicon, self.recognizer.tree)
            labels.append(states[np.arange(example.num_frames) * len(states) // example.num_frames])
        return labels

    def labelled_like(self, part: "TrainingSet") -> Self:
        """With the labels of a subset, and none for the other utterances."""
        labels = dict(zip(self.places(part.examples), part.labels, strict=True))
        return self.labelled([labels.get(index, np.zeros(0, int)) for index in range(len(self))])

    def fingerprint(self) -> tuple:
        return self.recognizer, self.examples, self.labels, self.transforms


def _observed(
    recognizer: Recognizer, examples: Sequence[Example], transforms: Mapping[str, Affine]
) -> Sequence[np.ndarray]:
    def features(index: int) -> np.ndarray:
        seen = recognizer.observe(examples[index].features)
        transform = transforms.get(examples[index].speaker)
        return seen if transform is None else apply_affine(transform, seen)

    return Lazy(features, len(examples))


def _prepared(example: Example, recognizer: Recognizer) -> tuple[Example, TranscriptGraph]:
    """The example as it is trained on, and its graph. A job makes several sets of one speech."""
    under = recognizer.front_end, recognizer.lexicon, recognizer.tree
    known = _latest.get(example)
    if known is None or not all(map(operator.is_, known[0], under)):
        heard = example.heard_by(under[0]).without_pauses(under[0])
        # An entry that held its own key would never be dropped.
        known = under, None if heard is example else heard, _usable_graph(heard, recognizer)
        _latest[example] = known
    return known[1] or example, known[2]


def _usable_graph(example: Example, recognizer: Recognizer) -> TranscriptGraph:
    transcript = transcript_graph(example.words, recognizer.lexicon, recognizer.tree)
    frames, nodes = example.num_frames, len(transcript.graph.states)
    if frames < nodes and frames < (needed := min_frames(transcript.graph)):
        raise InputError(
            f"its {frames} frames are too few for a transcript that needs {needed:.0f}"
        )
    if not np.ptp(example.features, axis=0).any():
        raise InputError("it is silent: all its frames are the same")
    return transcript
