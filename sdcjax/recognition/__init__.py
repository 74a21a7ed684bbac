"""The recogniser: decoding, forced alignment and word error rates."""

from sdcjax.recognition.alignment import Alignment, Segment, align
from sdcjax.recognition.decoder import DEFAULT_BEAM, DEFAULT_MAX_ACTIVE, decode
from sdcjax.recognition.evaluation import Evaluation, evaluate, word_errors
from sdcjax.recognition.listening import Listener, recognize
from sdcjax.recognition.recognizer import Recognizer
from sdcjax.recognition.results import Result
from sdcjax.recognition.scan_search import SearchTables, beam_search, make_search
from sdcjax.recognition.tuning import tune
from sdcjax.recognition.vocabulary import with_grammar, with_language, with_phrases, with_rules

__all__ = [
    "DEFAULT_BEAM",
    "DEFAULT_MAX_ACTIVE",
    "Alignment",
    "Evaluation",
    "Listener",
    "Recognizer",
    "Result",
    "SearchTables",
    "Segment",
    "align",
    "beam_search",
    "decode",
    "evaluate",
    "make_search",
    "recognize",
    "tune",
    "with_grammar",
    "with_language",
    "with_phrases",
    "with_rules",
    "word_errors",
]
