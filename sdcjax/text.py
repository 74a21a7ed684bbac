"""Reading text files as people save them, and comparing words as people type them."""

import codecs
import gzip
import re
import unicodedata
import zlib
from collections.abc import Iterable

from sdcjax.errors import InputError
from sdcjax.files import PathLike, expanded, note_input

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Byte-order marks left by concatenation, zero-width spaces, direction marks, soft hyphens, DOS's
# end-of-file mark. The zero-width joiners stay: Persian and Indic scripts spell with them.
_INVISIBLE = re.compile("[\ufeff\u200b\u2060\u200e\u200f\u202a-\u202e\u00ad\x1a]")
_TYPOGRAPHIC = str.maketrans("’‘ʼ‐‑", "'''--")
_DOTLESS = "\u0131"
_EVENT = re.compile(r"<[^<>]+>|\[[^\[\]]+\]|\{[^{}]+\}|\+\+.+\+\+")
_REMARK = re.compile(r"\[[^\[\]]{1,200}\]|\{[^{}/]{1,200}\}|<(?!\s)[^<>]{1,200}(?<!\s)>")
_NOT_WORDS = frozenset({"<s>", "</s>", "<sil>", "!sil", "<eps>"})
# Unicode calls these punctuation, but they are read aloud.
_SPOKEN_SIGNS = "&%#@"
_WORD_BREAK = re.compile(r"\s+|(?<=[—…、。，；！？])|(?<=[^\W\d][,;])(?=[^\W\d])")


def read_bytes(path: PathLike, limit: int = -1) -> bytes:
    """A file's content up to `limit` bytes, or an `InputError` that says why there is none."""
    try:
        with open(expanded(path), "rb") as file:
            note_input(file.name)
            return file.read(limit)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read: {cause}") from error


def read_lines(path: PathLike, code_page: str | None = None) -> list[str]:
    """The lines of a text file in UTF-8, UTF-16 or UTF-32, gzipped or not, with any line ends.

    A legacy code page cannot be told from its bytes, so it is refused with the remedy, unless
    the caller knows the `code_page`.
    """
    data = read_bytes(path)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path}: the gzip file is damaged or cut short: {error}") from error
    encoding = code_page or detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = len(_split_lines(data[: error.start].decode(encoding, "replace")))
        raise InputError(
            f"{path}:{line}: byte 0x{data[error.start]:02x} is not {encoding.upper()}. If this is "
            "text in a legacy code page, save it as UTF-8, for instance with "
            "`iconv -f WINDOWS-1252 -t UTF-8`."
        ) from error
    text = text.rstrip("\0")
    if "\0" in text:
        raise InputError(f"{path}: holds binary data, not text")
    return _split_lines(visible(text))


def visible(text: str) -> str:
    """`text` without the characters that nobody sees or means."""
    return _INVISIBLE.sub("", text)


def inert(cell: str) -> str:
    """`cell`, after an apostrophe if a spreadsheet would run it as a formula."""
    return "'" * cell.lstrip().startswith(("=", "+", "-", "@")) + cell


def numbered_lines(path: PathLike, code_page: str | None = None) -> list[tuple[int, str]]:
    """The lines that are not blank, trimmed, each with its line number."""
    trimmed = (line.strip() for line in read_lines(path, code_page))
    return [(number, line) for number, line in enumerate(trimmed, 1) if line]


def split_words(transcript: str) -> tuple[str, ...]:
    """The tokens of a transcript, without sentence marks, silences and bare punctuation.

    A remark in brackets is one event: `[door slams]` becomes `[door_slams]`.
    """
    text = _REMARK.sub(_as_event, unicodedata.normalize("NFC", transcript))
    tokens = _WORD_BREAK.split(text)
    return tuple(token for token in tokens if clean_word(token) and token.lower() not in _NOT_WORDS)


def clean_word(token: str) -> str:
    """`token` without the punctuation stuck to its ends. Events like `[noise]` keep their marks."""
    token = unicodedata.normalize("NFC", token).translate(_TYPOGRAPHIC)
    if event := _EVENT.fullmatch(token.rstrip(".,;:!?")):
        return event[0]
    return token.strip("".join(filter(_is_punctuation, token)))


def fold_word(token: str, turkish: bool = False) -> str:
    """What two spellings share if they differ only in letter case or Unicode form."""
    token = unicodedata.normalize("NFKC", token.translate(_TYPOGRAPHIC)).replace("İ", "i")
    return (token.replace("I", _DOTLESS) if turkish else token).casefold()


def is_turkish(words: Iterable[str]) -> bool:
    """Whether I is the capital of a dotless letter in these words, as in Turkish and Azeri."""
    marked = [_DOTLESS in word or "İ" in word for word in words]
    return 50 * sum(marked) > len(marked)


def is_event(token: str) -> bool:
    """Whether `token` marks a noise or an unknown word: `<unk>`, `[noise]`, `{LG}`, `++UM++`."""
    return _EVENT.fullmatch(token) is not None


def _as_event(remark: re.Match[str]) -> str:
    text = remark[0]
    parts = list(filter(None, _WORD_BREAK.split(text[1:-1])))
    if parts == [text[1:-1]]:
        return text
    inside = "_".join(filter(None, map(clean_word, parts)))
    return f" {text[0]}{inside}{text[-1]} " if inside else " "


def _is_punctuation(character: str) -> bool:
    return unicodedata.category(character)[0] == "P" and character not in _SPOKEN_SIGNS


def _split_lines(text: str) -> list[str]:
    return re.split("\r*\n|[\r\x85\u2028\u2029]", text)


def detect_encoding(data: bytes) -> str:
    """The Unicode encoding of a file that begins with `data`."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each space, digit and Latin letter.
    head = data[:4096].rstrip(b"\0")
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) // 20, 10 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
