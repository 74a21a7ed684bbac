"""The recogniser: decoding, forced alignment and word error rates."""

from sdcjax.recognition.recognizer import Recognizer

__all__ = ["Recognizer"]
