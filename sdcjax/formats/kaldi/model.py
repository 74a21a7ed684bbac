"""Reads a Kaldi GMM model: monophones or triphones, on Δ and ΔΔ or on LDA.

Phones keep their marks of the place in a word, and each pdf is a tied state. Two things are not
Kaldi's. A pdf has one self-loop, the mean of those of the phones that use it. Silence runs through
its states from left to right, and does not depend on its neighbours.
"""

import collections
import logging
import math
from pathlib import Path

import numpy as np

from sdcjax.errors import InputError
from sdcjax.files import PathLike, expanded
from sdcjax.formats._language import find_language
from sdcjax.formats.arrays import from_arrays
from sdcjax.formats.kaldi import mfa
from sdcjax.formats.kaldi.features import read_features, read_options
from sdcjax.formats.kaldi.objects import PDF_CLASS, Model, Node, Split, read_model, read_tree
from sdcjax.language.context import ABSENT, GARBAGE, LEFT, PLACES, RIGHT, SILENCE, ContextTree
from sdcjax.recognition import Recognizer
from sdcjax.text import numbered_lines, read_bytes

logger = logging.getLogger(__name__)

_LANGUAGE_WEIGHT = 11.0
_WORD_PENALTY = _LANGUAGE_WEIGHT * (1 + math.log(2))
"""Kaldi's penalty of 1, and the log 2 that its lexicon charges for the choice of a pause."""
_UNTRAINED_SELF_LOOP = 0.75
_NEARBY = (
    *("", "conf/", "phones/", "graph*/", "graph*/phones/", "../../conf/"),
    *("../../data/lang*/", "../../data/lang*/phones/", "../../data/local/dict*/"),
)
"""Where a recipe keeps the other files. LibriSpeech's has `lang_nosp` and `dict_nosp`."""


def read_kaldi(
    folder: PathLike, lexicon: PathLike | None = None, lm: PathLike | None = None
) -> Recognizer:
    """The model of a folder with `final.mdl`, `tree`, `phones.txt` and `mfcc.conf`.

    An LDA model also has `final.mat` and `splice_opts`. Files are also looked for where a Kaldi
    recipe keeps them. `folder` may instead name the model's own file, or a model of the Montreal
    Forced Aligner, zipped or not.
    """
    if (given := expanded(folder)).is_file() and read_bytes(given, 2) == b"PK":
        with mfa.unpacked(given) as inside:
            return _read(inside, lexicon, lm, search=False)
    if len(inner := list(given.glob(f"*/{mfa.META}"))) == 1 and not _nearby(given, "tree"):
        given = inner[0].parent  # As unzipping leaves it.
    return _read(given, lexicon, lm, search=True)


def _read(given: Path, lexicon: PathLike | None, lm: PathLike | None, search: bool) -> Recognizer:
    folder = given.parent if given.is_file() else given
    path = given if given.is_file() else _find(folder, "final.alimdl", "final.mdl", "final.mdl.txt")
    if path.name == "final.alimdl":
        logger.warning("%s is read, since final.mdl needs a transform for each speaker", path.name)
    model, tree_file = read_model(path), _find(folder, "tree", "tree.txt")
    if (conf := folder / mfa.META).exists():
        options, silence, numbers = mfa.read_meta(conf)
        silences, table = [silence], conf
    else:
        options, numbers = read_options(folder, conf := _find(folder, "mfcc.conf")), {}
        named = _nearby(folder, "optional_silence.txt")
        silences = [text for _, text in numbered_lines(named)] if named else ["SIL", "sil"]
    if not numbers or (folder / "phones.txt").exists():
        numbers = _read_phones(table := _find(folder, "phones.txt"))
    phones, (width, centre, root) = _phones(table, numbers, silences, model), read_tree(tree_file)
    try:
        _check_tree(tree_file, model, centre, root)
        tree, pdfs = _context_tree(model, phones, width, centre, root)
        gaussians = _padded([model.gaussians[pdf] for pdf in pdfs])
        hmm = from_arrays(*gaussians, _self_loop(model, set(phones.values()), pdfs))
    except (LookupError, RecursionError) as error:
        raise InputError(f"{folder}: the model, tree and phones do not fit: {error!r}") from error
    features = hmm.emissions.means.shape[-1]
    front_end, transform, splice = read_features(folder, conf, options, features)
    lexicon = lexicon or (_nearby(folder, "lexicon.txt", "lexiconp.txt") if search else None)
    words, ngram = find_language(tree, folder, lexicon, lm)
    weights = _LANGUAGE_WEIGHT, _WORD_PENALTY
    return Recognizer(hmm, front_end, words, tree, ngram, *weights, transform, splice)


def _nearby(folder: Path, *names: str) -> Path | None:
    found = (sorted(folder.glob(place + name)) for place in _NEARBY for name in names)
    return next((path for paths in found for path in paths if path.is_file()), None)


def _find(folder: Path, *names: str) -> Path:
    if (path := _nearby(folder, *names)) is None:
        name = "final.mdl" if "final.mdl" in names else names[0]
        raise InputError(f"{folder}: has no {name}, which a Kaldi model needs; copy it there")
    return path


def _read_phones(table: Path) -> dict[str, int]:
    numbers = {}
    for line, text in numbered_lines(table):
        if len(fields := text.split()) != 2 or not fields[1].isdecimal():
            raise InputError(f"{table}:{line}: expected 'PHONE NUMBER': {text[:80]!r}")
        numbers[fields[0]] = int(fields[1])
    return numbers


def _phones(table: Path, numbers: dict[str, int], names: list[str], model: Model) -> dict[str, int]:
    """Kaldi's number for each of our phones: silence first, and `SPN` as the garbage phone."""
    real = {number: name for name, number in numbers.items() if number and name[0] != "#"}
    if missing := model.topology.keys() - real.keys():
        raise InputError(f"{table}: lacks phone {min(missing)} of the model; is it another's?")
    if extra := real.keys() - model.topology.keys():
        raise InputError(
            f"{table}: has {real[min(extra)]}, which the model lacks; is it another's?"
        )
    if (silence := next((name for name in names if name in numbers), None)) is None:
        raise InputError(f"{table}: has no {' or '.join(names)}; name one in optional_silence.txt")
    lengths = collections.defaultdict(set)
    for number, name in real.items():
        lengths[name[:-2] if name[-2:] in PLACES else name].add(len(model.topology[number]))
    for name in (name for name, own in lengths.items() if len(own) > 1):
        raise InputError(f"{table}: the forms of {name} are unlike in the model; is it another's?")
    unused = {SILENCE, *(silence + place for place in ("", *PLACES))}
    spoken = {n: at for n, at in numbers.items() if at in model.topology and n not in unused}
    garbage = next((name for name in ("SPN_S", "spn_S", "SPN", "spn") if name in spoken), None)
    return {SILENCE: numbers[silence]} | {GARBAGE if n == garbage else n: spoken[n] for n in spoken}


def _check_tree(path: Path, model: Model, centre: int, root: Node) -> None:
    """A model lists the pdfs that its own tree gives to each state of each phone."""
    listed = collections.defaultdict(set)
    for phone, state, pdf in model.self_loops:
        listed[phone, model.topology[phone][state].pdf_class].add(pdf)
    for (phone, pdf_class), pdfs in listed.items():
        known, reached, nodes = {centre: phone, PDF_CLASS: pdf_class}, set(), [root]
        while nodes:
            if not isinstance(node := nodes.pop(), Split):
                reached.add(node)
            elif node.key in known:
                nodes.append(node.yes if known[node.key] in node.members else node.no)
            else:
                nodes += node.yes, node.no
        if reached - {None} != pdfs:
            raise InputError(
                f"{path}: gives phone {phone} other pdfs than the model; is it another's?"
            )


def _context_tree(
    model: Model, phones: dict[str, int], width: int, centre: int, root: Node
) -> tuple[ContextTree, list[int]]:
    """Our tree, and the pdf of each of its tied states. Equal subtrees are kept once."""
    if not (centre <= 1 and width - centre <= 2):
        raise InputError(f"the tree sees {width} phones at once, and only triphones can be read")
    questions: dict[tuple[int, tuple[bool, ...], int, int], int] = {}
    numbers = [phones[SILENCE] if name == GARBAGE else at for name, at in phones.items()]

    def convert(node: Node, known: dict[int, int]) -> int:
        """A question's number, counted from the last, or `~pdf`."""
        while isinstance(node, Split) and node.key in known:
            node = node.yes if known[node.key] in node.members else node.no
        if node is None:
            raise LookupError(f"the tree has no pdf for phone {known[centre]}")
        if not isinstance(node, Split):
            return ~node
        members = tuple(number in node.members for number in numbers)
        if not any(members) or all(members):
            return convert(node.yes if all(members) else node.no, known)
        no, yes = convert(node.no, known), convert(node.yes, known)
        question = LEFT if node.key < centre else RIGHT, members, no, yes
        return no if no == yes else questions.setdefault(question, len(questions))

    longest = max(len(model.topology[number]) for number in phones.values())
    roots = np.full((len(phones), longest), ABSENT, np.int32)
    for row, (name, number) in zip(roots, phones.items(), strict=True):
        around = dict.fromkeys(range(width), numbers[0]) if name in (SILENCE, GARBAGE) else {}
        for at, state in enumerate(model.topology[number]):
            row[at] = convert(root, around | {centre: number, PDF_CLASS: state.pdf_class})

    rows = list(questions)[::-1]
    children = np.array([row[2:] for row in rows], np.int32).reshape(-1, 2)
    pdfs = np.unique([~x for x in (*roots.flat, *children.flat) if ABSENT < x < 0])

    def renumbered(branches: np.ndarray) -> np.ndarray:
        new = np.where(branches < 0, ~np.searchsorted(pdfs, ~branches), len(rows) - 1 - branches)
        return np.where(branches == ABSENT, ABSENT, new).astype(np.int32)

    members = np.zeros((len(rows), max(len(phones), 4)), bool)
    members[:, : len(phones)] = np.reshape([row[1] for row in rows], (-1, len(phones)))
    subjects = np.array([row[0] for row in rows], np.int32)
    fields = renumbered(roots), subjects, members, renumbered(children)
    return ContextTree(tuple(phones), *fields, cross_word=bool(rows)), pdfs.tolist()


def _padded(mixtures: list[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    shape = len(mixtures), max(len(each[0]) for each in mixtures), mixtures[0][1].shape[1]
    arrays = np.zeros(shape[:2]), np.zeros(shape), np.ones(shape)
    for state, mixture in enumerate(mixtures):
        for array, part in zip(arrays, mixture, strict=True):
            array[state, : len(part)] = part
    return arrays


def _self_loop(model: Model, phones: set[int], pdfs: list[int]) -> np.ndarray:
    trained: dict[int, list[float]] = collections.defaultdict(list)
    for (phone, _, pdf), stay in model.self_loops.items():
        if phone in phones and not math.isclose(stay, _UNTRAINED_SELF_LOOP, rel_tol=1e-5):
            trained[pdf].append(stay)
    return np.array([np.mean(trained[pdf] or _UNTRAINED_SELF_LOOP) for pdf in pdfs])
