"""Damages a valid file in seeded ways. Its reader must give a result or an `InputError`."""

import contextlib
import os
import re
import signal

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sdcjax.errors import InputError

EXAMPLES = int(os.environ.get("SDCJAX_MUTATIONS", "40"))
HANG_SECONDS = 10
"""Of CPU time. The readers take milliseconds, so only one that never ends meets this."""

TEXTS = [
    *("", " ", "\t", "\n", "\r", "\0", "\u00a0", "\u3000", "\ufeff", "²", "٣", "é", "\\", "/"),
    *('"', ",", ";", "|", "#", "(", "[", "{", "~", "-", ":", ".", "..", "x" * 300, "1 " * 3000),
    *("0", "-1", "0.5", "1e999", "1e-320", "nan", "inf", "4294967296", "9" * 30, "9" * 5000),
]
PIECES = st.sampled_from(
    [text.encode() for text in TEXTS]
    + [b"\xff", b"\0\0\0\0", b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f", b"\x7f\xff\xff\xff"]
) | st.binary(min_size=1, max_size=4)


@st.composite
def mutations(draw, content):
    """`content` with a few bytes, fields or lines overwritten, added, dropped or repeated."""
    for _ in range(draw(st.integers(1, 3))):
        unit = draw(st.sampled_from([rb"(?s).", rb"[\w.]+|[^\w.]", rb"[^\n]*\n|[^\n]+"]))
        parts = re.findall(unit, content) or [b""]
        last = len(parts) - 1
        at = draw(st.integers(0, min(last, 64)) | st.integers(0, last))  # Headers matter most.
        before, after = b"".join(parts[:at]), b"".join(parts[at + 1 :])
        piece, other = draw(PIECES), parts[draw(st.integers(0, last))]
        changed = [
            piece + (parts[at] + after)[len(piece) :],
            piece + after,
            piece + parts[at] + after,
            other + after,
            parts[at] * 2 + after,
            after,
            b"",
        ]
        content = before + changed[draw(st.integers(0, len(changed) - 1))]
    return content


def survives_mutation(path, read, share=1.0):
    """Calls `read()` with the valid file at `path`, and then with mutations of it in its place."""
    original = path.read_bytes()
    read()

    @settings(
        max_examples=round(share * EXAMPLES),
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(mutations(original))
    def check(content):
        path.write_bytes(content)
        with _without_hanging(), contextlib.suppress(InputError):
            read()

    try:
        check()
    finally:
        path.write_bytes(original)


class Hang(BaseException):
    """Not an `Exception`, which a reader might turn into an `InputError`."""


@contextlib.contextmanager
def _without_hanging():
    def stop(*_):
        raise Hang

    usual = signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, HANG_SECONDS)
    try:
        yield
    except Hang as error:
        raise AssertionError("the reader does not end") from error
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, usual)
