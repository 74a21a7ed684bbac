"""A recogniser as a C project for a microcontroller, and what it costs on an emulated one."""

import json
import shutil
import subprocess
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Real

from sdcjax import runtime
from sdcjax.errors import InputError
from sdcjax.features._cepstra import scaled
from sdcjax.files import PathLike, expanded
from sdcjax.formats.device.image import device_image, has_small_network
from sdcjax.outputs import write_files
from sdcjax.recognition import Recognizer
from sdcjax.recognition.decoder import DEFAULT_BEAM
from sdcjax.recognition.listening import END_PAUSE

_TOOLS = "make", "arm-none-eabi-gcc", "qemu-system-arm"
_MARK = "// Written by `sdcjax export_model --format=c`.\n"


class DeviceCost(NamedTuple):
    """On an emulated Cortex-M4. Instructions are not cycles."""

    flash_bytes: int
    """The linked program with its image."""
    ram_bytes: int
    """Static data, the listener's block and the deepest stack."""
    instructions_per_second: int
    """For a second of audio."""


def write_c(
    folder: PathLike,
    recognizer: Recognizer,
    min_confidence: float | None = None,
    beam: float = DEFAULT_BEAM,
    max_active: int | None = None,
    pause: float = END_PAUSE,
    rules: Iterable[str] | None = None,
) -> None:
    """Writes the runtime, the image of an SDCHMM and its language, and their build files.

    The settings are those of `Listener`, but by default `max_active` suits the language's size.
    The image has all rules, and starts with `rules`. Other files in the folder stay as they are.
    """
    folder, image = (
        expanded(folder),
        device_image(recognizer, min_confidence, beam, max_active, pause, rules),
    )
    sources = [*runtime.FOLDER.glob("*.[ch]"), *(runtime.FOLDER / "project").iterdir()]
    files = {path.name: path.read_bytes() for path in sources}
    files["Makefile"] = files.pop("project.mk")
    files["config.h"] = (_MARK + "#define SDC_SMALL_NETWORK\n" * has_small_network(image)).encode()
    files["model.c"] = _as_c(image, recognizer.front_end.sample_rate).encode()
    write_files(folder, files)


def missing_tools() -> list[str]:
    """The programs that `emulate` needs and this machine lacks."""
    return [tool for tool in _TOOLS if not shutil.which(tool)]


def as_pcm(samples: Real[np.ndarray, " samples"]) -> np.ndarray:
    """The 16-bit little-endian samples that a device takes."""
    return np.rint(scaled(samples)).clip(-32768, 32767).astype("<i2")


def emulate(
    recognizer: Recognizer, samples: Real[np.ndarray, " samples"], **settings: Any
) -> tuple[list[dict[str, Any]], DeviceCost]:
    """What an emulated Cortex-M4 hears in `samples`, as `listen` prints it, and what that costs.

    `settings` go to `write_c`.
    """
    if missing := missing_tools():
        raise InputError(f"emulating a device needs {' and '.join(missing)}")
    with tempfile.TemporaryDirectory() as folder:
        write_c(folder, recognizer, **settings)
        as_pcm(samples).tofile(Path(folder, "audio.raw"))
        command = "make", "--no-print-directory", "emulate", "AUDIO=audio.raw"
        done = subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")
    if done.returncode:
        raise InputError(f"the emulated device failed: {(done.stderr + done.stdout)[-500:]}")
    *results, cost = map(json.loads, done.stdout.splitlines())
    return results, DeviceCost._make(cost[name] for name in DeviceCost._fields)


def _as_c(image: bytes, sample_rate: int) -> str:
    words = [f"0x{word:08x}," for word in np.frombuffer(image, "<u4").tolist()]
    rows = "\n".join(" ".join(words[start : start + 8]) for start in range(0, len(words), 8))
    return (
        f'{_MARK}#include "model.h"\n\n'
        f"const uint32_t sdc_model_sample_rate = {sample_rate};\n"
        f"const size_t sdc_model_bytes = {len(image)};\n"
        f"const uint32_t sdc_model[] = {{\n{rows}\n}};\n"
    )
