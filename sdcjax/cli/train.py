"""Train a CDHMM, the best SDCHMM within a budget, or an SDCHMM from another's tying structure.

  sdcjax train --corpus=an4 --out=cdhmm.npz --context=triphone --features=lda
  sdcjax train --corpus=an4 --out=small.npz --budget=64000
  sdcjax train --corpus=an4 --tying=converted.npz --minutes=1 --out=direct.npz

A killed training goes on from the folders OUT.checkpoint and OUT.progress when the same command is
run again. Utterances whose transcripts do not fit their speech are named and left out.
Under srun or mpirun, the processes train one CDHMM together.
"""

import dataclasses
import hashlib
import logging
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import flags
from jax.sharding import Mesh

from sdcjax import training
from sdcjax.cli import cluster, common
from sdcjax.corpus import Corpus, minutes
from sdcjax.emissions.model import SubspaceMixtures
from sdcjax.emissions.update import UpdateOptions
from sdcjax.errors import InputError
from sdcjax.estimation.passes import parallel
from sdcjax.features import FrontEnd
from sdcjax.formats import model_file
from sdcjax.formats.journal import JournalFolder
from sdcjax.formats.migrations.checkpoint import upgrade_checkpoint
from sdcjax.outputs import claim
from sdcjax.recognition import Recognizer, tune
from sdcjax.training import Material, TrainingOptions
from sdcjax.training.cdhmm import CONTEXTS
from sdcjax.training.material import enough
from sdcjax.training.task import for_task
from sdcjax.training.transcripts import screened

logger = logging.getLogger(__name__)

_OPTIONS = "context", "mixtures", "states", "gaussians", "cross_word"
_NEW_MODEL_ONLY = *_OPTIONS, "features", "states_per_phone", "silence_states", "budget", "live"
_NEEDS = {"fixed": "tying", "labels": "tying", "effort": "budget"}


def define(values: flags.FlagValues) -> None:
    add = common.Flags(values)
    add.corpus()
    add.text("out", None, "The model file to write.", required=True)
    add.choice("context", "mono", CONTEXTS, "Monophones, or triphones tied by a tree.")
    about = (
        "What the Gaussians model. auto is cepstra or, with --budget, the best on held-out speech."
    )
    add.choice("features", "auto", ("auto", "cepstra", "lda", "network"), about)
    add.integer("mixtures", 16, "The most Gaussians in a state. One with little data gets fewer.")
    add.integer("states", None, "Tied triphone states. Default: one for 9 seconds of speech.")
    add.integer("gaussians", None, "In all states. Triphones' default: one for 1.28 s of speech.")
    add.switch("cross_word", "Triphones see across words; --nocross_word keeps them within.", True)
    add.integer("states_per_phone", 3, "The HMM states of a phone.")
    add.integer("silence_states", 3, "The HMM states of silence.")
    add.number("minutes", None, "Train on only this much speech, spread over the speakers.")
    add.integer("seed", 0, "Chooses the subset and the directions of splits.", least=0)
    add.integer("budget", None, "Acoustic bytes. Trains the best SDCHMM within them.", -(2**31))
    add.number("effort", 1.0, "With --budget: multiplies the length of a network's training.")
    about = (
        "For listen and devices: causal features and, with --budget, a network trained in noise."
    )
    add.switch("live", about)
    add.text("tying", None, "An SDCHMM's file. Trains directly, with its streams and links.")
    add.text("fixed", None, "With --tying, what keeps that model's values: weights,variances.")
    add.choice(
        "labels",
        "parent",
        ("parent", "flat"),
        "With --tying, the first alignment is that model's, or comes from a flat start.",
    )
    add.language()
    add.integer("devices", None, "Shard the E-step over this many devices in each process.")
    add.text("coordinator", None, "HOST:PORT of process 0, to train in several processes.")
    add.integer("num_processes", None, "How many processes there are. 1 ignores srun and mpirun.")
    add.integer("process_id", None, "Which process this is. Only 0 writes.", least=0)


def run(values: flags.FlagValues) -> None:
    _check_flags(values)
    out, mesh = common.writable(values.out), _mesh(values)
    journal = _SharedJournal(out.with_name(out.name + ".checkpoint"), mesh)
    if not journal.folder.is_dir():
        claim([journal.folder])
    if values.budget is not None:
        _within_budget(values, out, journal)
    else:
        recognizer = _direct(values, mesh) if values.tying else _cdhmm(values, journal)
        if jax.process_index():
            return
        model_file.save_model(out, recognizer)
    if not values.tying:
        journal.remove()
    logger.info("Wrote %s", out)


def _check_flags(values: flags.FlagValues) -> None:
    for name in _NEW_MODEL_ONLY if values.tying else ():
        if values[name].present:
            raise InputError(f"--{name} cannot go with --tying, whose model sets it")
    for name, needed in _NEEDS.items():
        if values[name].present and values[needed].value is None:
            raise InputError(f"--{name} needs --{needed}")
    if values.budget is None and values.features == "network":
        raise InputError("--features=network needs --budget")
    for name in (
        ("context", "states", "gaussians", "cross_word") if values.budget is not None else ()
    ):
        if values[name].present:
            raise InputError(f"--{name} cannot go with --budget, which chooses that itself")
    if values.states and values.context != "triphone":
        raise InputError("--states needs --context=triphone")


def _cdhmm(values: flags.FlagValues, journal: "_SharedJournal") -> Recognizer:
    given = {name: getattr(values, name) for name in _OPTIONS}
    features = "lda" if values.features == "lda" else "cepstra"
    options = TrainingOptions(seed=values.seed, features=features, **given)
    corpus = common.open_corpus(values)
    material = _material(values, corpus)
    return _from_flat_start(values, corpus, material, options, journal)


def _front_end(values: flags.FlagValues, corpus: Corpus) -> FrontEnd:
    if values.live and corpus.front_end.kind != "mfcc":
        raise InputError(f"--live needs audio, and {corpus.name} has ready-made features")
    return dataclasses.replace(corpus.front_end, live=values.live)


def _material(values: flags.FlagValues, corpus: Corpus) -> Material:
    front_end = _front_end(values, corpus)
    return training.training_material(corpus, front_end, values.minutes, values.seed)


def _from_flat_start(
    values: flags.FlagValues,
    corpus: Corpus,
    material: Material,
    options: TrainingOptions,
    journal: "_SharedJournal",
) -> Recognizer:
    language = corpus.lexicon, corpus.language_model_from(material.train)
    lengths = values.states_per_phone, values.silence_states
    start = training.untrained(material.everything, _front_end(values, corpus), *language, *lengths)
    logger.info("Training on %.1f minutes of %s", minutes(material.everything), corpus.name)
    if journal.folder.is_file() and not jax.process_index():
        upgrade_checkpoint(journal.folder, corpus, values.minutes, start, material, options)
    keys = [[example.key for example in part] for part in material[:2]]
    _require_one_job((options, lengths, keys), journal.mesh)
    settings = {"absorb_held_out": material.borrowed, "mesh": journal.mesh, "journal": journal}
    return training.train_cdhmm(start, material.train, material.held_out, options, **settings)  # type: ignore[arg-type]


def _within_budget(values: flags.FlagValues, out: Path, journal: "_SharedJournal") -> None:
    from sdcjax.cli import recipe  # Slow to import, for Optax.

    if journal.mesh:
        raise InputError("--budget trains in one process, on one device")
    if values.features == "cepstra":
        raise InputError("--budget makes its own features: give --features=lda, network or auto")
    names = "mixtures", "seed", "features", "effort"
    settings = recipe.Recipe(values.budget, **{name: getattr(values, name) for name in names})
    common.writable_folder(f"{out}.progress")
    corpus = common.open_corpus(values)
    material = _material(values, corpus)
    options = TrainingOptions("triphone", min(values.mixtures, 8), seed=values.seed, features="lda")
    parent = _from_flat_start(values, corpus, material, options, journal)
    recipe.save_within(out, parent, screened(parent, material, quietly=True), settings)


def _direct(values: flags.FlagValues, mesh: Mesh | None) -> Recognizer:
    fixed = UpdateOptions(fixed=tuple((values.fixed or "").replace(",", " ").split())).fixed
    parent = model_file.load_model(values.tying)
    if not isinstance(parent.model.emissions, SubspaceMixtures):
        raise InputError(
            f"{values.tying}: a CDHMM has no tying structure; run sdcjax convert first"
        )
    corpus = common.open_corpus(values)
    material = training.training_material(corpus, parent.front_end, values.minutes, values.seed)
    parent, flat = for_task(parent, corpus, material.train), values.labels == "flat"
    material = material if flat else screened(parent, material)
    logger.info("Training on %.1f minutes of %s", minutes(material.everything), corpus.name)
    _require_one_job((fixed, values.labels, [e.key for e in material.everything]), mesh)
    data = training.TrainingSet(parent, material.everything, mesh)
    # With no speech to spare the default number of passes serves.
    spare = [] if material.borrowed else enough(material.held_out)
    held_out = training.TrainingSet(parent, spare, mesh) if spare else None
    labels = training.flat_start_labels(data) if flat else data.align(parent.model)
    model = training.train_direct(parent.model, data, labels, held_out, fixed, realign=flat)
    direct = dataclasses.replace(parent, model=model).having_learnt(material.everything)
    return tune(direct, spare) if any(example.words for example in spare) else direct


class _SharedJournal(JournalFolder):
    """Every process reads it, and only the first writes."""

    def __init__(self, folder: Path, mesh: Mesh | None) -> None:
        super().__init__(folder)
        self.mesh = mesh

    def read(self, key: str) -> Any:
        entry = super().read(key)
        if not _all_agree(entry and entry[0], self.mesh):
            raise InputError(f"{self.folder}: every process must see the same folder, or none")
        return entry

    def write(self, key: str, value: object) -> None:
        if not jax.process_index():
            super().write(key, value)


def _require_one_job(job: object, mesh: Mesh | None) -> None:
    if not _all_agree(job, mesh):
        raise InputError(
            "the processes differ in their speech or settings; to train separate models under "
            "srun or mpirun, give each --num_processes=1"
        )


def _all_agree(value: object, mesh: Mesh | None) -> bool:
    digest = np.array(list(hashlib.sha256(ascii(value).encode()).digest()))
    return bool((parallel.sum_over_processes(digest, mesh) == digest * jax.process_count()).all())


def _mesh(values: flags.FlagValues) -> Mesh | None:
    found = cluster.find_cluster(values.coordinator, values.num_processes, values.process_id)
    if not values.devices and not found:
        return None
    if values.devices:
        jax.config.update("jax_num_cpu_devices", values.devices)
    if found:
        cluster.join(found, one_device=not values.devices)
    count = values.devices or jax.local_device_count()
    if count > jax.local_device_count():
        raise InputError(f"--devices={count}, but there are only {jax.local_device_count()}")
    devices = [jax.local_devices(process)[:count] for process in range(jax.process_count())]
    return Mesh(np.ravel(devices), "devices")
