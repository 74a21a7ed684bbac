"""Whole processes: their wall time, their CPU time and their peak memory."""

import contextlib
import importlib
import json
import os
import re
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from .timing import Timing

SDCJAX = sys.executable, "-m", "sdcjax"


def run_process(
    command: Sequence[object], environment: Mapping[str, str] | None = None, cwd: Path | None = None
) -> tuple[str, Timing]:
    """What `command` prints, and the time that it and its children take."""
    start, cpu_start = time.perf_counter(), _cpu_of_children()
    words = list(map(str, command))
    result = subprocess.run(
        words, env=environment, cwd=cwd, capture_output=True, text=True, errors="replace"
    )
    if result.returncode:
        last_words = (result.stderr or result.stdout).strip()[-400:]
        raise RuntimeError(f"{' '.join(words[:4])} exited with {result.returncode}: {last_words}")
    return result.stdout, Timing(time.perf_counter() - start, _cpu_of_children() - cpu_start, 0)


def call_apart(
    function: Callable[..., Any], *arguments: object, environment: Mapping[str, str] | None = None
) -> tuple[Any, float]:
    """The result of `function` in a new process, and that process's peak memory in MB.

    Arguments and result travel as JSON.
    """
    output, _ = run_process(*_apart(function, arguments, environment))
    result, peak = json.loads(output.splitlines()[-1])
    return result, peak


@contextlib.contextmanager
def waiting_apart(
    function: Callable[..., Iterator[Any]], *arguments: object, environment: Mapping[str, str]
) -> Iterator[Callable[[], Any]]:
    """Gives `next` of a generator that runs in a new process, and is idle between items."""
    command, variables = _apart(function, arguments, environment)
    with subprocess.Popen(
        command, env=variables, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:

        def next_item() -> Any:
            print(file=process.stdin, flush=True)
            if not (process.stdout and (line := process.stdout.readline())):
                raise RuntimeError(f"{function.__name__} exited with {process.wait()}")
            return json.loads(line)

        yield next_item


def _apart(
    function: Callable[..., Any], arguments: Sequence[object], environment: Mapping[str, str] | None
) -> tuple[list[str], dict[str, str]]:
    call = json.dumps([function.__module__, function.__name__, arguments], default=str)
    variables = dict(environment or os.environ)
    paths = str(Path(__file__).parents[__name__.count(".")]), variables.get("PYTHONPATH")
    variables["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    return [sys.executable, "-m", __name__, call], variables


def _cpu_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _peak_megabytes() -> float:
    # On Linux, `ru_maxrss` starts from the parent's peak. Elsewhere it serves, and is in bytes.
    if (status := Path("/proc/self/status")).exists():
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


if __name__ == "__main__":
    module, name, given = json.loads(sys.argv[1])
    found = getattr(importlib.import_module(module), name)(*given)
    if isinstance(found, Iterator):
        for _ in sys.stdin:
            print(json.dumps(next(found)), flush=True)
    else:
        print(json.dumps([found, _peak_megabytes()]))
