"""Adapt a model to a speaker, an environment or a new task.

  sdcjax adapt --model=tied.npz --corpus=an4 --speaker=fash --words=11 --out=fash.npz
  sdcjax adapt --model=generalist.npz --corpus=an4 --method=online --diphones --out=task.npz

Methods:
  auto      the default, for any amount of speech; the model keeps its kind and its size
  link      MLLR that gives an SDCHMM new links and keeps its codebooks
  codeword  MLLR that moves an SDCHMM's codebooks and keeps its links
  full      MLLR of every Gaussian; writes a CDHMM unless --recluster
  map       maximum a posteriori means and weights, for either kind of model
  enrol     trains an SDCHMM's codebooks afresh on its own tying structure
  online    Bayesian updates and splits, utterance by utterance; writes a CDHMM unless --recluster

If the corpus brings a language model, the adapted model takes it. A lexicon that it brings adds to
the model's. Utterances whose transcripts do not fit their speech are named and left out.
"""

import dataclasses
import difflib
import logging
import math
import random
from pathlib import Path

from absl import flags

from sdcjax.adaptation import FORMS, MllrOptions, OnlineOptions, online_init, online_model
from sdcjax.cli import common
from sdcjax.corpus import Corpus, Example, Utterance, load_examples, minutes
from sdcjax.emissions.model import Mixtures
from sdcjax.errors import InputError
from sdcjax.formats.model_file import save_model
from sdcjax.formats.online_state import load_online_state, save_online_state
from sdcjax.language.ngram import estimate_bigram
from sdcjax.progress import progress
from sdcjax.recognition import Recognizer
from sdcjax.training import adapt as recipes
from sdcjax.training.adapt_online import adapt_online, expand_diphones
from sdcjax.training.adapt_speech import first_words, self_transcribed
from sdcjax.training.task import for_task
from sdcjax.training.transcripts import well_transcribed

logger = logging.getLogger(__name__)

_NEED_THRESHOLD = "criterion", "max_gaussians", "merge", "keep_mean"
_ONLY_FOR = {
    "passes": recipes.METHODS,
    "classes": ("full", "link"),
    "variances": FORMS,
    "prior": FORMS,
    **dict.fromkeys(("state", "diphones", "alpha", "threshold", "seed"), ("online",)),
    **dict.fromkeys(_NEED_THRESHOLD, ("online",)),
}


def define(values: flags.FlagValues) -> None:
    add = common.Flags(values)
    add.model()
    add.corpus()
    add.text("out", None, "The model file to write.", required=True)
    add.choice("method", "auto", (*recipes.METHODS, "online"), "See above.")
    add.text("split", "train", "The part of the corpus to adapt on.")
    add.text("speaker", None, "Adapt on this speaker only.")
    add.integer("words", None, "Adapt on only the first this many words.")
    add.switch("unsupervised", "Use the words that the model recognises, not the transcripts.")
    add.switch("recluster", "After full or online, tie an SDCHMM's Gaussians again.")
    add.switch("new_task", "Give the model a bigram of the transcripts as its language model.")
    add.integer("passes", 3, "How often to align and adapt; not for online.")
    add.integer("classes", 1, "Full and link: grow up to this many regression classes.")
    add.switch("variances", "MLLR: scale the variances too.")
    add.switch("prior", "MLLR: draw the transform to the identity; --noprior for not.", True)
    add.text("state", None, "Online: a file to resume from if it exists, and to save to.")
    add.switch("diphones", "Online: first expand monophones to the vocabulary's diphones.")
    add.number("alpha", None, "Online: a frame's constant share. Default: it decays.", False)
    add.number("threshold", None, "Online: split where it gains this many bits. Default: never.")
    add.choice("criterion", "simplified", ("simplified", "full"), "Online: how gain is counted.")
    add.integer("max_gaussians", None, "Online: stop splitting at this many Gaussians.")
    add.switch("merge", "Online: merge two Gaussians for each split, keeping their number.")
    add.switch("keep_mean", "Online: children lie at the old mean and the frames', not the modes.")
    add.integer("seed", 0, "Online: the random order of the utterances.", least=0)
    add.language()


def run(values: flags.FlagValues) -> None:
    _check_flags(values)
    out, original = common.writable(values.out), common.open_model(values)
    if values.state:
        common.writable(values.state, flag="state")
    tied = not isinstance(original.model.emissions, Mixtures)
    if values.recluster and not tied:
        raise InputError(f"--recluster needs an SDCHMM, and {values.model} is a CDHMM")
    if values.method != "online":
        recipes.check_method(original.model, values.method)
    corpus = common.open_corpus(values)
    examples = load_examples(_utterances(values, corpus), original.front_end)
    recognizer = for_task(original, corpus)
    if not values.unsupervised:
        examples = well_transcribed(recognizer, examples, unfamiliar=True)
    if values.new_task:
        recognizer = _with_bigram(recognizer, examples)
    if values.words:
        heard = self_transcribed(recognizer, examples) if values.unsupervised else examples
        examples = first_words(recognizer, heard, values.words)
        if 0 < (found := sum(len(example.words) for example in examples)) < values.words:
            logger.warning("--words=%d, but there are only %d usable words", values.words, found)

    logger.info("Adapting on %.1f seconds of speech", 60 * minutes(examples))
    if values.method == "online":
        adapted = _online(values, recognizer, examples)
    else:
        adapted = recipes.adapt(
            recognizer,
            examples,
            values.method,
            unsupervised=values.unsupervised,
            passes=values.passes,
            classes=values.classes,
            mllr_options=MllrOptions(
                blocks=recipes.feature_blocks(recognizer),
                variances=values.variances,
                prior=values.prior,
            ),
        )
    if values.recluster:
        model = recipes.recluster(adapted.model, original.model)
        adapted = dataclasses.replace(adapted, model=model)
    elif tied and isinstance(adapted.model.emissions, Mixtures):
        logger.info("The result is a CDHMM; --recluster would tie it again")
    save_model(out, adapted if values.unsupervised else adapted.having_learnt(examples))
    logger.info("Wrote %s", out)


def _check_flags(values: flags.FlagValues) -> None:
    for name, methods in _ONLY_FOR.items():
        if values[name].present and values.method not in methods:
            raise InputError(f"--{name} does not go with --method={values.method}")
    for name in _NEED_THRESHOLD:
        if values[name].present and values.threshold is None:
            raise InputError(f"--{name} needs --threshold, without which nothing splits")
    if values.merge and values.max_gaussians:
        raise InputError("--merge keeps the number of Gaussians, so --max_gaussians has no use")
    if values.recluster and values.method not in ("full", "online"):
        raise InputError("--recluster goes only with --method=full or --method=online")
    if values.new_task and (values.unsupervised or values.lm):
        raise InputError(
            "--new_task reads the transcripts; it cannot go with --unsupervised or --lm"
        )
    if values.alpha is not None and not 0 <= values.alpha <= 1:
        raise InputError(f"--alpha={values.alpha} must be from 0 to 1")
    if (
        values.state
        and Path(values.state).expanduser().resolve() == Path(values.out).expanduser().resolve()
    ):
        raise InputError("--state and --out must be different files")


def _utterances(values: flags.FlagValues, corpus: Corpus) -> list[Utterance]:
    utterances = corpus.split(values.split)
    if values.speaker is not None:
        speakers = sorted({utterance.speaker for utterance in utterances})
        if values.speaker not in speakers:
            hint = _speaker_hint(values.speaker, speakers, corpus)
            raise InputError(
                f"unknown speaker {values.speaker!r} in --split={values.split}; {hint}"
            )
        utterances = [utterance for utterance in utterances if utterance.speaker == values.speaker]
    if values.method == "online":  # In the corpus's order it would adapt to its last speaker.
        random.Random(values.seed).shuffle(utterances)
    return utterances


def _speaker_hint(speaker: str, speakers: list[str], corpus: Corpus) -> str:
    for split in corpus.splits:
        if any(utterance.speaker == speaker for utterance in corpus.split(split)):
            return f"that speaker is in --split={split}"
    examples = difflib.get_close_matches(speaker, speakers, n=5, cutoff=0)
    return f"its {len(speakers)} speakers include {', '.join(examples)}"


def _with_bigram(recognizer: Recognizer, examples: list[Example]) -> Recognizer:
    lexicon = recognizer.lexicon
    transcripts = [lexicon.spell_all(example.words) for example in examples]
    if not (spoken := {word for words in transcripts for word in words if word in lexicon}):
        raise InputError("no usable adaptation speech: no utterance has a word of the lexicon")
    return dataclasses.replace(recognizer, language_model=estimate_bigram(transcripts, spoken))


def _online(
    values: flags.FlagValues, recognizer: Recognizer, examples: list[Example]
) -> Recognizer:
    recognizer = expand_diphones(recognizer) if values.diphones else recognizer
    options = OnlineOptions(
        threshold=values.threshold or math.inf,
        simplified=values.criterion == "simplified",
        max_gaussians=float(values.max_gaussians or math.inf),
        merge=values.merge,
        keep_mean=values.keep_mean,
    )
    if values.alpha is not None:
        options = dataclasses.replace(options, alpha=values.alpha, prior_frames=math.inf)
    path = Path(values.state) if values.state else None
    if path and path.exists() and path.stat().st_size:
        state = load_online_state(path, recognizer.model)
        logger.info("Resuming from %s", path)
    else:
        state = online_init(recognizer.model)

    speech, frames, splits = progress(examples, "Adapting"), 0, 0
    for step in adapt_online(recognizer, state, speech, options, unsupervised=values.unsupervised):
        state, info = step
        frames, splits = frames + int(info.frames), splits + int(info.splits)
    if not frames:
        raise InputError(
            "no usable adaptation speech: no utterance could be aligned with its words"
        )
    logger.info("%d splits; the model has %d Gaussians", splits, info.gaussians)
    if path:
        save_online_state(path, state, recognizer.model)
    return dataclasses.replace(recognizer, model=online_model(state))
