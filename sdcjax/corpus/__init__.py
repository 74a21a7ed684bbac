"""Speech in: corpus layouts, audio, cached features, subsets and synthetic speech."""

from sdcjax.corpus.audio import read_audio
from sdcjax.corpus.check import CorpusReport, check_corpus
from sdcjax.corpus.corpus import Corpus, load_corpus
from sdcjax.corpus.distortion import Distortion
from sdcjax.corpus.examples import Example, load_examples, read_features
from sdcjax.corpus.subsets import hold_out_speakers, minutes, speaker_folds, take_minutes
from sdcjax.corpus.utterance import PhoneLabel, Utterance

__all__ = [
    "Corpus",
    "CorpusReport",
    "Distortion",
    "Example",
    "PhoneLabel",
    "Utterance",
    "check_corpus",
    "hold_out_speakers",
    "load_corpus",
    "load_examples",
    "minutes",
    "read_audio",
    "read_features",
    "speaker_folds",
    "take_minutes",
]
