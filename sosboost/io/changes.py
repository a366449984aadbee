"""Notice that an input is saved over while its frames are still being read."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from sosboost.errors import ImageError


def changed() -> ImageError:
    return ImageError("it was changed while it was being read: run again once it is complete")


def stamp_of(file: Path | int) -> tuple[int, int, int] | None:
    """What differs once a file has been written to or replaced. None if it is not there."""
    with suppress(FileNotFoundError, NotADirectoryError):
        status = os.stat(file)  # noqa: PTH116 - it may be a file descriptor
        return status.st_ino, status.st_size, status.st_mtime_ns
    return None


class Watch:
    """Compares an open file, and whatever now has its name, with how they were at first."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self._path, self._file = path.absolute(), file
        self._named, self._opened = stamp_of(self._path), stamp_of(file.fileno())

    @contextmanager
    def reading(self) -> Iterator[None]:
        """The check follows the reading, and also explains any error that the change caused."""
        try:
            yield
        except Exception:
            self._check()
            raise
        self._check()

    def _check(self) -> None:
        # A file that was only moved or deleted can still be read whole.
        is_replaced = stamp_of(self._path) not in (self._named, None)
        if is_replaced or stamp_of(self._file.fileno()) != self._opened:
            raise changed()
