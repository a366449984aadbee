"""Text as users' editors save it, and names as a terminal can show them."""

import codecs
import os
import shlex
import subprocess
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from sosboost.errors import UsageError

_MOST_NAMED = 5
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, errors: str = "strict", keep_line_ends: bool = False) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with every kind of line end as a newline."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise UsageError(f"{path}: {cause_of(error)}") from None
    try:
        text = data.decode(encoding_of(data), errors).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UsageError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
    return text if keep_line_ends else with_newlines(text)


def with_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data[:2].count(0) == 1:  # UTF-16 without a mark: one byte of an ASCII letter is zero
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8"


def printable(text: str) -> str:
    """`text` on one line, with control characters and undecodable bytes spelled out."""
    return "".join(
        letter if letter.isprintable() else letter.encode("unicode_escape").decode()
        for letter in text
    )


def in_ascii(text: str) -> str:
    """`printable`, for a font that may have no other letters."""
    return printable(text).encode("ascii", "backslashreplace").decode()


def width_of(text: str) -> int:
    """The columns that printable `text` takes on a terminal."""
    return sum(
        2 if unicodedata.east_asian_width(letter) in "WF" else 1
        for letter in unicodedata.normalize("NFC", text)
        if unicodedata.category(letter) not in ("Mn", "Me")
    )


def fitted(text: str, width: int) -> str:
    """`text` in exactly `width` columns: padded, or with dots for its beginning."""
    if width_of(text) > width:
        while text and width_of(text) > width - 3:
            text = text[1:]
        text = f"...{text}"
    return text + " " * (width - width_of(text))


def command_line(words: Sequence[str]) -> str:
    """The words, quoted for this system's shell."""
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def listed(names: Sequence[str]) -> str:
    """The names in a sentence, or the first few and how many more."""
    if len(names) > _MOST_NAMED + 1:
        names = [*names[:_MOST_NAMED], f"{len(names) - _MOST_NAMED:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def cause_of(error: OSError) -> str:
    """What went wrong, without the error number and the path."""
    return (error.strerror or str(error)).lower()


def size_in_words(size: int) -> str:
    """Bytes, to two digits, such as 340 MB."""
    power = min(max(len(str(size)) - 1, 0) // 3, 4)
    return f"{float(f'{size / 1000**power:.2g}'):,g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"
