"""What Sphinx's `.mfc` files hold, which only the `feat.params` near them says."""

import dataclasses
import os
import re
from pathlib import Path

from sdcjax.errors import InputError
from sdcjax.features.frontend import FrontEnd, read_sphinx_settings, sphinx_front_end
from sdcjax.text import read_lines

_LEVELS = 5
_LATER_STAGES = "feat", "agc", "varnorm"
"""These say what a model made of the cepstra, and not how they were computed."""
_ASSIGNMENT = re.compile(r"""\s*\$(CFG_\w+)\s*=\s*["']?([\w.]+)["']?\s*;""")


def find_feat_params(folder: Path) -> Path | None:
    """The nearest `feat.params` or `etc/feat.params`, in `folder` or a few levels above."""
    folder = Path(os.path.abspath(folder))
    names = "feat.params", "etc/feat.params"
    places = (above / name for above in [folder, *folder.parents][:_LEVELS] for name in names)
    return next(filter(os.path.isfile, places), None)


def described_front_end(path: Path) -> FrontEnd:
    """SphinxTrain's `etc/feat.params` is a template, which `sphinx_train.cfg` fills in."""
    settings = {k: v for k, v in read_sphinx_settings(path).items() if k not in _LATER_STAGES}
    if blanks := {name: value for name, value in settings.items() if value.startswith("__CFG_")}:
        lines = read_lines(path.with_name("sphinx_train.cfg"))
        # The first assignment is the continuous model's, or the only one.
        given = {match[1]: match[2] for match in map(_ASSIGNMENT.match, reversed(lines)) if match}
        blanks = {"samprate": "CFG_WAVFILE_SRATE", "ncep": "CFG_VECTOR_LENGTH"} | blanks
        filled = {name: given.get(blank.strip("_")) for name, blank in blanks.items()}
        settings = {name: value for name, value in filled.items() if value} | {
            name: value for name, value in settings.items() if not value.startswith("__CFG_")
        }
    try:
        return sphinx_front_end({"ncep": settings.get("ceplen", "13"), **settings})
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def disagreement(path: Path, front_end: FrontEnd) -> str | None:
    """A warning, if the cepstra that `path` describes are not those of `front_end`."""
    try:
        described = described_front_end(path)
    except InputError as error:
        return str(error)
    names = {field.name for field in dataclasses.fields(FrontEnd)} - {"subtract_mean"}
    ours = dataclasses.replace(front_end, remove_noise=bool(front_end.remove_noise))
    if differing := sorted(n for n in names if getattr(described, n) != getattr(ours, n)):
        return (
            f"{path}: these cepstra differ from the model's in {', '.join(differing)}. "
            "Expect more errors, or give it the audio."
        )
    return None
