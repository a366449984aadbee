"""The log of a running batch. At every moment, the file holds every record that is known."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from sosboost.engine.results.console import write_fully
from sosboost.engine.results.log import header_for, line_for
from sosboost.engine.results.records import Record
from sosboost.engine.text import cause_of
from sosboost.errors import SosboostError, UsageError, is_full_disk
from sosboost.io.publish import publish


class Journal:
    """Records by position. Each is appended as it comes, and `close` puts them in order.

    Until `open` is called, they are only kept in memory.
    """

    def __init__(self, path: Path, earlier: Mapping[int, Record]) -> None:
        self._path = path
        self._lines = {position: line_for(path, record) for position, record in earlier.items()}
        self._written: list[bytes] = []
        self._target: BinaryIO | None = None
        self._is_stream = path.exists() and not path.is_file()

    def open(self) -> None:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            if self._lines:
                self._replace()
            self._target = self._path.open("ab" if self._lines else "wb", buffering=0)
            if not self._lines:
                write_fully(self._target, header_for(self._path))
        except OSError as error:
            raise UsageError(self._complaint(error)) from None

    def add(self, position: int, record: Record) -> None:
        line = line_for(self._path, record)
        if self._lines.get(position) == line:
            return
        self._lines[position] = line
        if not self._is_stream:
            self._append(line)
        while self._is_stream and len(self._written) in self._lines:  # a pipe cannot be reordered
            self._append(self._lines[len(self._written)])

    def drop_from(self, first: int) -> int:
        """Forget the records from this position on, and return their number."""
        before = len(self._lines)
        self._lines = {position: line for position, line in self._lines.items() if position < first}
        return before - len(self._lines)

    def close(self) -> None:
        if self._target is None:
            return
        with self._target:  # Windows cannot replace an open file
            for line in self._in_order()[len(self._written) :] if self._is_stream else ():
                self._append(line)
        self._target = None
        if self._written != self._in_order():
            self.save()

    def save(self) -> None:
        """Replace the file with the records in order, all at once."""
        try:
            self._replace()
        except OSError as error:
            raise SosboostError(self._complaint(error)) from None

    def _in_order(self) -> list[bytes]:
        return [self._lines[position] for position in sorted(self._lines)]

    def _replace(self) -> None:
        lines = self._in_order()
        content: Iterable[bytes] = (header_for(self._path), *lines)
        try:
            with publish(self._path.resolve()) as target:
                target.writelines(content)
        except OSError as error:
            if is_full_disk(error) or not self._path.is_file():
                raise
            with self._path.open("r+b") as target:  # in a read-only folder, or mounted by itself
                target.writelines(content)
                target.truncate()
        self._written = lines

    def _append(self, line: bytes) -> None:
        if self._target is None:
            return
        size = 0 if self._is_stream else self._target.tell()
        try:
            write_fully(self._target, line)
        except OSError as error:
            target, self._target = self._target, None
            with target, suppress(OSError):  # take back half a record
                target.truncate(size)
            raise SosboostError(self._complaint(error)) from None
        self._written.append(line)

    def _complaint(self, error: OSError) -> str:
        return f"{self._path}: cannot write the log: {cause_of(error)}"
