"""Praat's TextGrids as transcripts. As in the Montreal Forced Aligner, a tier is a speaker."""

import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from sdcjax.errors import InputError
from sdcjax.text import read_bytes, read_lines, split_words

# Only strings and free-standing numbers count. The rest, such as `xmin =` or `[1]`, is comment.
_TOKEN = re.compile(r'"((?:[^"]|"")*+)"|![^\n]*|(?<![^\s=])([-+]?\.?\d[-+.\deE]*+)(?!\S)')
_LEVELS = {
    "phrases": r"utt(erance)?s?|sentences?|phrases?|trans(cript(ion)?)?s?|text|speech|ipus?",
    "words": r"words?|wrd|ort(-mau)?|orth(o|ography)?|tokens?",
    "other": r"phon([eè]me|emic|etic|ology|ological|em|e|o)?s?\d*|phn|segments?"
    r"|syll?(ab(le|e|ic))?s?\d*|ipa|kan-mau|tones|notes?|comments?|misc|noises?|events?"
    r"|translations?|gloss(es)?|pos",
    "doubtful": r"mau|kan|tone",  # These are people's names too.
}
_TIER_NAME = re.compile(
    rf"(?:(?P<speaker>.*?)[-\s_:@/]+)??(?:{'|'.join(f'(?P<{k}>{v})' for k, v in _LEVELS.items())})",
    re.IGNORECASE,
)


_PAUSES = {"sil", "sp", "h#", "pau", "epi", "<p:>", "<p>", "[sil]", "<silence>", "[silence]"}


def is_pause(text: str) -> bool:
    """Whether a label marks an interval without speech."""
    return text.lower() in _PAUSES or not split_words(text)


class Label(NamedTuple):
    start: float
    end: float
    text: str


def read_speakers(path: Path) -> dict[str, list[Label]]:
    """Each speaker's labels. Of `ann - words` and `ann - phones`, the first is taken."""
    levels: dict[str, dict[str, list[Label]]] = {}
    tiers = [(name, labels) for name, labels in _read_tiers(path) if labels]
    spoken = [
        label for name, own in tiers if _level(name)[1] in ("phrases", "words") for label in own
    ]
    for name, labels in tiers:
        speaker, level = _level(name)
        if level == "doubtful":  # Phones and tones lie within the words that they describe.
            shared = _covered(labels) + _covered(spoken) - _covered(labels + spoken)
            within = 2 * shared > min(_covered(labels), _covered(spoken))
            speaker, level = (speaker, "other") if within else (name, "phrases")
        levels.setdefault(speaker, {}).setdefault(level, []).extend(labels)
    speakers = {
        s: said for s, own in levels.items() if (said := own.get("phrases", own.get("words")))
    }
    names = ", ".join(repr(name) for name, _ in tiers)
    if tiers and not speakers:
        raise InputError(f"{path}: none of the tiers {names} seems to hold words; name one 'words'")
    # People seldom talk at once, whereas tiers that describe the same speech cover the same time.
    everything = list(itertools.chain(*speakers.values()))
    if sum(end - start for start, end, _ in everything) > 1.6 * _covered(everything) + 1e-6:
        if "" not in speakers or len(speakers) == 1:
            raise InputError(
                f"{path}: the tiers {names} cover the same time, so they are not all speakers; "
                "name the transcript's tier 'words' or 'utterances'"
            )
        return {"": speakers[""]}
    return speakers


def _level(name: str) -> tuple[str, str]:
    """The speaker that a tier's name gives, and which of `_LEVELS` it holds."""
    match = _TIER_NAME.fullmatch(name[:100])
    return (match["speaker"] or "", str(match.lastgroup)) if match else (name, "phrases")


def _covered(labels: list[Label]) -> float:
    """The seconds that lie in any of `labels`."""
    covered, now = 0.0, 0.0
    for start, end, _ in sorted(labels):
        covered, now = covered + max(0, end - max(start, now)), max(now, end)
    return covered


def _read_tiers(path: Path) -> Iterator[tuple[str, list[Label]]]:
    """The interval tiers, without their pauses."""
    if read_bytes(path, 12) == b"ooBinaryFile":
        raise InputError(f"{path}: a binary TextGrid; in Praat, choose 'Save as text file'")
    matches = _TOKEN.finditer("\n".join(read_lines(path)))
    tokens = (match for match in matches if match.lastindex)

    def take(group: int) -> str:
        if (token := next(tokens, None)) is None or token[group] is None:
            raise ValueError
        return token[group]

    def text() -> str:
        return take(1).replace('""', '"').strip()

    def number() -> float:
        if not math.isfinite(value := float(take(2))):
            raise ValueError
        return value

    try:
        if not text().startswith("ooTextFile") or text() != "TextGrid":
            raise ValueError
        _, _, count = number(), number(), number()
        for _ in range(int(count)):
            kind, name, _, _, size = text(), text(), number(), number(), int(number())
            if kind == "IntervalTier":
                labels = [Label(max(number(), 0), number(), text()) for _ in range(size)]
                yield name, [label for label in labels if not is_pause(label.text)]
            else:
                for _ in range(size):
                    number(), text()
        if next(tokens, None):
            raise ValueError
    except ValueError:
        raise InputError(f"{path}: not a TextGrid, or damaged or cut short") from None
