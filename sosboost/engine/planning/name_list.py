"""Read the list of `--files-from`, and give each file a name that stays below the output folder."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from sosboost.engine.text import cause_of, encoding_of, with_newlines
from sosboost.errors import UsageError


def read_names(source: str) -> list[str]:
    """The names in a file, or for `-` on standard input. A NUL anywhere makes NUL the separator."""
    text = _decoded(_content(source))
    if "\0" in text:
        return [name for name in text.split("\0") if name]
    return [_as_meant(line) for line in with_newlines(text).split("\n") if line.strip()]


def _content(source: str) -> bytes:
    if source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise UsageError("--files-from is -, but no list is piped in")
        return sys.stdin.buffer.read()
    try:
        return Path(source).read_bytes()
    except OSError as error:
        raise UsageError(f"{source}: {cause_of(error)}") from None


def _decoded(data: bytes) -> str:
    """As the system spells names, unless it is UTF-16 or UTF-32, as from PowerShell."""
    encoding = encoding_of(data)
    if encoding != "utf-8":
        with suppress(UnicodeDecodeError):
            text = data.decode(encoding)
            # Without a mark, a name of one letter and its NUL look like UTF-16 too.
            if not encoding.endswith(("-le", "-be")) or "\n" in text:
                return text
    return os.fsdecode(data).removeprefix("\ufeff")


def _as_meant(line: str) -> str:
    """Spaces and quotes around a name are an editor's or a shell's, unless the file has them."""
    return line if os.path.lexists(line) else line.strip().strip('"')


def relative_name(listed: str) -> str:
    """`listed` without its root or leading `..`, as tar would store it."""
    path = Path(os.path.normpath(listed))
    parts = path.parts[1:] if path.anchor else path.parts
    return "/".join(part for part in parts if part != "..")
