"""A path for the libraries and the processes that cannot read from an open file."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader, BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import BinaryIO


def opened(source: Path | bytes) -> BinaryIO:
    return BytesIO(source) if isinstance(source, bytes) else source.open("rb")


def shareable(file: BinaryIO) -> Path | bytes:
    """What another process can open in place of this file."""
    if isinstance(file, BufferedReader) and isinstance(file.name, str):
        path = Path(file.name).resolve()
        if path.is_file() and not path.is_relative_to("/dev/fd"):  # which each process has anew
            return path
    file.seek(0)
    return file.read()


def bytes_in(source: Path | bytes) -> int:
    return len(source) if isinstance(source, bytes) else source.stat().st_size


@contextmanager
def path_of(file: BinaryIO, suffix: str) -> Iterator[str]:
    """The file's own path, or that of a copy if it came through a pipe."""
    if isinstance(file, BufferedReader) and isinstance(file.name, str):
        yield file.name
        return
    with TemporaryDirectory(prefix="sosboost-", ignore_cleanup_errors=True) as folder:
        path = Path(folder, "input" + suffix)
        with path.open("wb") as copy:
            shutil.copyfileobj(file, copy)
        yield str(path)
