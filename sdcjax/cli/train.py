"""Train a CDHMM, or an SDCHMM directly from another's tying structure.

  sdcjax train --corpus=an4 --out=cdhmm.npz --context=triphone
  sdcjax train --corpus=an4 --tying=converted.npz --minutes=1 --out=direct.npz

CDHMM training saves OUT.checkpoint after each pass. The same command resumes from it.
Under srun or mpirun, the processes train one model together.
"""

import dataclasses
import functools
import hashlib
import logging
from pathlib import Path

import jax
import numpy as np
from absl import flags
from jax.sharding import Mesh

from sdcjax import training
from sdcjax.cli import cluster, common
from sdcjax.corpus import minutes
from sdcjax.emissions.model import SubspaceMixtures
from sdcjax.emissions.update import UpdateOptions
from sdcjax.errors import InputError
from sdcjax.estimation import parallel
from sdcjax.formats import model_file
from sdcjax.formats.checkpoint import load_checkpoint, save_checkpoint
from sdcjax.recognition import Recognizer, tune
from sdcjax.training.cdhmm import CONTEXTS
from sdcjax.training.material import enough

logger = logging.getLogger(__name__)

_CDHMM_ONLY = ("context", "mixtures", "states", "cross_word")
_DIRECT_ONLY = ("fixed", "labels")


def define(values: flags.FlagValues) -> None:
    add = common.Flags(values)
    add.corpus()
    add.text("out", None, "The model file to write.", required=True)
    add.choice("context", "mono", CONTEXTS, "Monophones, or triphones tied by a tree.")
    add.integer("mixtures", 16, "Gaussians in a state. A state with little data gets fewer.")
    add.integer("states", None, "Tied triphone states. Default: one for 9 seconds of speech.")
    add.switch("cross_word", "Triphones see across words; --nocross_word keeps them within.", True)
    add.number("minutes", None, "Train on only this much speech, spread over the speakers.")
    add.integer("seed", 0, "Chooses the subset and the directions of splits.", least=0)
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
    for name in _CDHMM_ONLY if values.tying else _DIRECT_ONLY:
        if values[name].present:
            need = (
                "cannot go with --tying, whose model sets it" if values.tying else "needs --tying"
            )
            raise InputError(f"--{name} {need}")
    if values.states and values.context != "triphone":
        raise InputError("--states needs --context=triphone")
    out, mesh = common.writable(values.out), _mesh(values)
    checkpoint = out.with_name(out.name + ".checkpoint")
    recognizer = _direct(values, mesh) if values.tying else _cdhmm(values, mesh, checkpoint)
    if jax.process_index() == 0:
        model_file.save_model(out, recognizer)
        if not values.tying:
            checkpoint.unlink(missing_ok=True)
        logger.info("Wrote %s", out)


def _cdhmm(values: flags.FlagValues, mesh: Mesh | None, checkpoint: Path) -> Recognizer:
    given = {name: getattr(values, name) for name in _CDHMM_ONLY}
    options = training.TrainingOptions(seed=values.seed, **given)
    corpus = common.open_corpus(values)
    lexicon, ngram = corpus.lexicon, corpus.language_model
    material = training.training_material(corpus, None, values.minutes, values.seed)
    start = training.untrained(material.everything, corpus.front_end, lexicon, ngram)
    logger.info("Training on %.1f minutes of %s", minutes(material.everything), corpus.name)

    header, arrays = model_file.encode(start)
    keys = [[example.key for example in part] for part in material[:2]]
    contents = options, material.borrowed, keys, header, [a.tobytes() for a in arrays.values()]
    identity = hashlib.sha256(ascii(contents).encode()).hexdigest()
    _require_one_job((options, keys), mesh)
    resume = load_checkpoint(checkpoint, identity)
    if not _all_agree(resume.passes if resume else 0, mesh):
        raise InputError(f"{checkpoint}: every process must see the same file, or none of them")
    if resume:
        logger.info("Resuming after pass %d, from %s", resume.passes, checkpoint)
    save = functools.partial(save_checkpoint, checkpoint, identity=identity)
    return training.train_cdhmm(
        start,
        material.train,
        material.held_out,
        options,
        absorb_held_out=material.borrowed,
        mesh=mesh,
        resume=resume,
        on_pass=save if jax.process_index() == 0 else None,
    )


def _direct(values: flags.FlagValues, mesh: Mesh | None) -> Recognizer:
    fixed = UpdateOptions(fixed=tuple((values.fixed or "").replace(",", " ").split())).fixed
    parent = model_file.load_model(values.tying)
    if not isinstance(parent.model.emissions, SubspaceMixtures):
        raise InputError(
            f"{values.tying}: a CDHMM has no tying structure; run sdcjax convert first"
        )
    corpus = common.open_corpus(values)
    material = training.training_material(corpus, parent.front_end, values.minutes, values.seed)
    parent = common.for_task(parent, corpus, material.train + material.held_out)
    logger.info("Training on %.1f minutes of %s", minutes(material.everything), corpus.name)
    _require_one_job((fixed, values.labels, [e.key for e in material.everything]), mesh)
    data = training.TrainingSet(parent, material.everything, mesh)
    # With no speech to spare the default number of passes serves.
    spare = [] if material.borrowed else enough(material.held_out)
    held_out = training.TrainingSet(parent, spare, mesh) if spare else None
    flat = values.labels == "flat"
    labels = training.flat_start_labels(data) if flat else data.align(parent.model)
    model = training.train_direct(parent.model, data, labels, held_out, fixed, realign=flat)
    direct = dataclasses.replace(parent, model=model)
    return tune(direct, spare) if any(example.words for example in spare) else direct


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
