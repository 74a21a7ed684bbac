"""The built-in corpus: synthetic speakers reading strings of confusable words.

It shows that everything works with no data at hand. Its error rates say nothing about real speech.
"""

import contextlib
import hashlib
from pathlib import Path

import numpy as np

from sdcjax.files import atomic, cache_dir, overwrite_text
from sdcjax.progress import progress

# Raise this whenever the synthesiser changes, so that cached audio is made anew.
_VERSION = 1
# The background noise, which sets how hard the task is.
_SNR_DB = 15.0
_SPEAKERS = {"train": 24, "test": 8}
_UTTERANCES_A_SPEAKER = {"train": 8, "test": 10}
_PAUSE_PROBABILITY = 0.2
_LEXICON = """\
BAD B AE D, BAT B AE T, BEAD B IY D, BEAT B IY T, BED B EH D, BET B EH T, BID B IH D, BIT B IH T,
BOOT B UW T, COT K AA T, DEEM D IY M, DOT D AA T, FEET F IY T, FOG F AA G, GAS G AE S, GOT G AA T,
LEAF L IY F, LOCK L AA K, MAP M AE P, MOON M UW N, NAP N AE P, NOON N UW N, PACK P AE K,
PEAK P IY K, PECK P EH K, PICK P IH K, REEF R IY F, ROCK R AA K, SEAT S IY T, SHEET SH IY T,
SHIP SH IH P, SHOE SH UW, SIP S IH P, TEAM T IY M, ZIP Z IH P, ZOO Z UW"""


def synthetic_manifest() -> Path:
    """The manifest of the synthetic corpus, whose files are made in the cache on first use."""
    recipe = repr((_VERSION, _SNR_DB, _SPEAKERS, _UTTERANCES_A_SPEAKER, _LEXICON))
    folder = cache_dir("synthetic") / hashlib.sha256(recipe.encode()).hexdigest()[:12]
    seal = folder / ".checksum"
    with contextlib.suppress(OSError):
        if seal.read_bytes() == _checksum(folder).encode():
            return folder / "manifest.csv"
    _write_corpus(folder)
    overwrite_text(seal, _checksum(folder))
    return folder / "manifest.csv"


def _checksum(folder: Path) -> str:
    files = [*sorted(folder.glob("*/[!.]*.wav")), folder / "lexicon.txt", folder / "manifest.csv"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def _write_corpus(folder: Path) -> None:
    import soundfile

    from sdcjax.corpus._synthesiser import SAMPLE_RATE, random_voice, synthesise

    lexicon = {word: phones for word, *phones in map(str.split, _LEXICON.split(","))}
    speakers = [(split, number) for split, count in _SPEAKERS.items() for number in range(count)]
    rows = ["path,text,speaker,split"]
    for seed, (split, number) in enumerate(progress(speakers, "Synthesising")):
        speaker = f"{split}{number:02d}"
        voice = random_voice(np.random.default_rng(seed), high=number % 2 == 1, snr_db=_SNR_DB)
        for take in range(_UTTERANCES_A_SPEAKER[split]):
            rng = np.random.default_rng([seed, take + 1])
            words = rng.choice(list(lexicon), rng.integers(3, 8))
            name = f"{speaker}/{speaker}-{take:02d}.wav"
            rows.append(f"{name},{' '.join(words)},{speaker},{split}")
            phones = ["SIL"]
            for word in words:
                phones += lexicon[word] + ["SIL"] * (rng.random() < _PAUSE_PROBABILITY)
            with atomic(folder / name) as partial, partial.open("wb") as file:
                samples = synthesise([*phones, "SIL"], voice, rng)
                soundfile.write(file, samples, SAMPLE_RATE, "PCM_16", format="WAV")
    entries = [" ".join([word, *phones]) for word, phones in lexicon.items()]
    for name, lines in (("lexicon.txt", entries), ("manifest.csv", rows)):
        overwrite_text(folder / name, "\n".join(lines) + "\n")
