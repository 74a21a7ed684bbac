"""Runs every command and Python block of the README in the working folder, as a new user would.

Usage: PYTHON readme.py CHECKOUT, with the Python of an environment that has the wheel.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import soundfile

from sdcjax.corpus.synthetic import synthetic_manifest

DONE_ELSEWHERE = "make demo", "make test", "pip install ."
"""The scripts around this one install the wheel, and run the main job and the tests."""
CLONE = "git clone https://github.com/cmusphinx/an4"


def blocks(page: Path) -> list[tuple[str, str]]:
    return re.findall(r"```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def run(*command: str) -> None:
    print("$", command[-1], flush=True)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        command, env=os.environ | {"PATH": path}, stderr=subprocess.PIPE, text=True
    )
    if done.returncode or re.search(r"\wWarning: ", done.stderr):
        sys.exit(f"{done.stderr}\nThat failed, or Python warned of it.")


def main(checkout: Path) -> None:
    Path("lights.jsgf").write_text(dict(blocks(checkout / "docs/listening.md"))["jsgf"])
    soundfile.write("recording.wav", np.random.default_rng(0).normal(0, 0.01, 32000), 16000)
    for language, block in blocks(checkout / "README.md"):
        if language == "python":
            run(sys.executable, "-c", block)
            continue
        for line in block.splitlines():
            if line == CLONE:
                real = Path(os.environ.get("SDCJAX_DATA", "/nowhere"), "an4")
                Path("an4").symlink_to(real if real.exists() else synthetic_manifest().parent)
            elif not line.startswith(DONE_ELSEWHERE):
                run("sh", "-c", line)
    run("sh", "-c", "make -C firmware")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
