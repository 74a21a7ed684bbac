"""Transcribed utterances, ready for passes of training."""

import copy
import logging
from collections.abc import Sequence

import numpy as np
from jax.sharding import Mesh

from sdcjax.corpus import Example
from sdcjax.emissions.model import HMM
from sdcjax.emissions.stats import Stats
from sdcjax.errors import InputError
from sdcjax.estimation.batches import Batches
from sdcjax.estimation.labelled import LabelledFrames, Labels
from sdcjax.estimation.passes import accumulate, accumulate_labelled, align_batches, runs_natively
from sdcjax.estimation.pruned import DEFAULT_BEAM
from sdcjax.hmm import min_frames
from sdcjax.language.context import ContextTree
from sdcjax.language.graphs import TranscriptGraph, flat_states, path_contexts, transcript_graph
from sdcjax.recognition import Recognizer
from sdcjax.tying import feature_correlation

logger = logging.getLogger(__name__)

_MAX_CELLS = 2**26
"""Frames × graph nodes of one utterance, about 90 s of speech. The unpruned pass stores them."""


class TrainingSet:
    """Examples with their graphs under a recogniser's lexicon and tree, and its view of features.

    The set serves any model with that tree. An example that cannot be trained on is left out of
    `examples`, with a warning that names it, and `skipped` keeps the reasons.
    """

    def __init__(
        self, recognizer: Recognizer, examples: Sequence[Example], mesh: Mesh | None = None
    ) -> None:
        self.recognizer, self.mesh = recognizer, mesh
        self.examples: list[Example] = []
        self.transcripts: list[TranscriptGraph] = []
        self.skipped: dict[str, str] = {}
        for example in examples:
            try:
                self.transcripts.append(_usable_graph(example, recognizer, mesh))
                self.examples.append(example)
            except InputError as error:
                self.skipped[example.id] = str(error)
                logger.warning("Skipping %s: %s", example.id, error)
        if not self.examples:
            reasons = [f"; {name}: {reason}" for name, reason in self.skipped.items()]
            raise InputError(
                f"none of the {len(examples)} utterances is usable{''.join(reasons[:1])}"
            )
        lengths = [example.num_frames for example in self.examples]
        self.batches = Batches(self.features, lengths, [t.graph for t in self.transcripts])

    def features(self, index: int) -> np.ndarray:
        """What the model sees of example `index`."""
        return self.recognizer.observe(self.examples[index].features)

    def correlation(self) -> np.ndarray:
        """The correlation matrix of those features, for choosing streams."""
        return feature_correlation(map(self.features, range(len(self.examples))))

    def subset(self, examples: Sequence[Example]) -> "TrainingSet":
        """Those of `examples` that are in this set. It needs no new graphs or compilations."""
        place = {example.id: index for index, example in enumerate(self.examples)}
        chosen = [place[example.id] for example in examples if example.id in place]
        part = copy.copy(self)
        part.examples = [self.examples[i] for i in chosen]
        part.transcripts = [self.transcripts[i] for i in chosen]
        part.batches = self.batches.subset(chosen)
        return part

    def accumulate(self, model: HMM, beam: float | None = DEFAULT_BEAM) -> Stats:
        """The statistics of a Baum-Welch pass; with `beam=None`, of the unpruned one."""
        stats = accumulate(model, self.batches, self.mesh, beam)
        if stats.skipped:
            logger.warning("Skipping %d utterances in this pass: no path fits them", stats.skipped)
        return stats

    def accumulate_labelled(self, model: HMM, frames: LabelledFrames, hard: bool = False) -> Stats:
        """The statistics of a pass over `self.labelled(labels)`."""
        return accumulate_labelled(model, frames, hard, self.mesh)

    def labelled(self, labels: Labels, num_states: int | None = None) -> LabelledFrames:
        """The frames sorted by `labels`, which has an entry for each of `self.examples`."""
        if len(labels) != len(self.examples):
            raise InputError(f"labels has {len(labels)} entries for {len(self.examples)} examples")
        for states, example in zip(labels, self.examples, strict=True):
            if len(states) not in (0, example.num_frames):
                raise InputError(
                    f"{example.id} has {example.num_frames} frames but {len(states)} labels"
                )
        return LabelledFrames(self.features, labels, num_states or self.recognizer.tree.num_states)

    def align(self, model: HMM, tree: ContextTree | None = None) -> list[np.ndarray]:
        """The state of every frame on the best path; with `tree`, that tree's state instead."""
        if tree is not None:
            return [tree.lookup(*contexts.T) for contexts in self.align_contexts(model)]
        return [transcript.graph.states[path] for transcript, path in self._paths(model)]

    def align_contexts(self, model: HMM) -> list[np.ndarray]:
        """The phonetic context `[frames, 5]` of every frame on the best path."""
        return [path_contexts(*pair).astype(np.int16) for pair in self._paths(model)]

    def uniform_labels(self) -> list[np.ndarray]:
        """Every state of each transcript gets an equal share of the frames: the flat start."""
        labels = []
        for example in self.examples:
            states = flat_states(example.words, self.recognizer.lexicon, self.recognizer.tree)
            labels.append(states[np.arange(example.num_frames) * len(states) // example.num_frames])
        return labels

    def _paths(self, model: HMM) -> list[tuple[TranscriptGraph, np.ndarray]]:
        paths = align_batches(model, self.batches, self.mesh)
        for example, path in zip(self.examples, paths, strict=True):
            if not len(path):
                logger.warning("Skipping %s in this pass: no path fits it", example.id)
        return list(zip(self.transcripts, paths, strict=True))


def _usable_graph(example: Example, recognizer: Recognizer, mesh: Mesh | None) -> TranscriptGraph:
    transcript = transcript_graph(example.words, recognizer.lexicon, recognizer.tree)
    frames, nodes = example.num_frames, len(transcript.graph.states)
    if frames * nodes > _MAX_CELLS and not runs_natively(recognizer.model.emissions, mesh):
        raise InputError(
            f"{example.seconds:.0f} s is too long to train on without the native pruned pass; "
            "cut it into segments"
        )
    if frames < nodes and frames < (needed := min_frames(transcript.graph)):
        raise InputError(
            f"its {frames} frames are too few for a transcript that needs {needed:.0f}"
        )
    if not np.ptp(example.features, axis=0).any():
        raise InputError("it is silent: all its frames are the same")
    return transcript
