"""The log of a running batch, which other runs may write at the same time.

A record is appended as soon as it is known, and the file is put in order when the run ends. A run
holds the log's lock only while it reads or writes, and leaves the records of others as they are.
"""

import os
import sys
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from sosboost.engine.results.console import write_fully
from sosboost.engine.results.log import header_for, line_for
from sosboost.engine.results.records import Record
from sosboost.engine.results.resume import read_earlier
from sosboost.engine.text import cause_of
from sosboost.errors import SosboostError, UsageError, is_full_disk
from sosboost.io.locks import locked
from sosboost.io.publish import hidden_beside, publish

_POLL_SECONDS = 0.01
_PATIENT_SECONDS = 1


class LogWriter:
    """`keys` has the `Record.key` of each of this run's images, in order.

    Until `open` is called, records are only kept in memory.
    """

    def __init__(self, path: Path, keys: Sequence[Hashable], note: Callable[[str], None]) -> None:
        self._path, self._keys, self._note = path, keys, note
        self._real = Path(os.path.realpath(path))  # `resolve` raises on a loop of links.
        self._lines: dict[int, bytes] = {}
        self._is_open = False
        self._files = ExitStack()
        self._pipe: BinaryIO | None = None
        self._piped = 0
        self._overlaps = False
        self._others_at_start: set[bytes] = set()

    def open(self, carry: Callable[[list[Record]], list[Record]]) -> None:
        """Start the file, in today's format, with what `carry` makes of the records in it."""
        try:
            if self._path.exists() and not self._path.is_file():
                self._pipe = self._files.enter_context(self._path.open("wb", buffering=0))
                write_fully(self._pipe, header_for(self._path))
            else:
                self._start_file(carry)
        except OSError as error:
            self._files.close()
            raise UsageError(self._complaint(error)) from None
        self._is_open = True

    def _start_file(self, carry: Callable[[list[Record]], list[Record]]) -> None:
        self._real.parent.mkdir(parents=True, exist_ok=True)
        with self._turn():
            # The first run holds this lock to its end, which tells later ones that it is alive.
            sign_of_life = locked(hidden_beside(self._real, "first run", ".lock"))
            self._overlaps = self._files.enter_context(sign_of_life) is False
            records = carry(read_earlier(self._path).records)
            self._others_at_start = {line_for(self._path, each) for each in self._others(records)}
            self._replace([*(line_for(self._path, r) for r in records), *self._lines.values()])

    @property
    def overlaps(self) -> bool:
        """Whether another run was at work on this log when this one began."""
        return self._overlaps

    def add(self, position: int, record: Record) -> None:
        line = self._lines[position] = line_for(self._path, record)
        if not self._is_open:
            return
        with self._failing():
            if self._pipe is None:
                self._append(line)
            while self._pipe and self._piped in self._lines:  # A pipe cannot be reordered.
                write_fully(self._pipe, self._lines.pop(self._piped))
                self._piped += 1

    def close(self, drops_others: bool = False) -> int:
        """Put the file in order, and return the number of records that were dropped.

        A run that overlapped with another was not meant to replace it, and drops none.
        """
        with self._files, self._failing():
            was_open, self._is_open = self._is_open, False
            if was_open and self._pipe:
                write_fully(self._pipe, b"".join(self._lines[at] for at in sorted(self._lines)))
            elif was_open:
                return self._put_in_order(drops_others)
        return 0

    def _put_in_order(self, drops_others: bool) -> int:
        self._real.stat()  # Taking the lock would bring a deleted folder back.
        with self._turn():
            records = read_earlier(self._path).records
            positions = {key: at for at, key in enumerate(self._keys)}
            own = {positions[r.key]: line_for(self._path, r) for r in records if r.key in positions}
            own |= self._lines
            others = [line_for(self._path, record) for record in self._others(records)]
            dropped = 0
            if drops_others and not self._overlaps and self._others_at_start.issuperset(others):
                dropped, others = len(others), []
            first = next((at for at, r in enumerate(records) if r.key in positions), len(records))
            self._replace([*others[:first], *(own[at] for at in sorted(own)), *others[first:]])
        return dropped

    def _others(self, records: list[Record]) -> list[Record]:
        own = set(self._keys)
        return [record for record in records if record.key not in own]

    def _replace(self, lines: list[bytes]) -> None:
        content = b"".join([header_for(self._path), *lines])
        if not self._real.exists():
            self._real.write_bytes(content)
        if self._real.read_bytes() == content:
            return
        try:
            with publish(self._real) as target:
                target.write(content)
        except OSError as error:
            if is_full_disk(error):
                raise
            with self._real.open("r+b") as target:  # in a read-only folder, or mounted by itself
                target.write(content)
                target.truncate()

    def _append(self, line: bytes) -> None:
        """The file is opened anew each time, as another run may have replaced it."""
        self._real.stat()
        with self._turn(), self._real.open("r+b", buffering=0) as target:
            size = target.seek(0, os.SEEK_END)
            target.seek(max(size - 1, 0))
            if target.read(1) not in (b"", b"\n"):  # A killed run has left half a record.
                line = b"\n" + line
            try:
                write_fully(target, line)
            except OSError:
                with suppress(OSError):
                    target.truncate(size)
                raise

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """The log itself cannot be the lock, as it gets replaced."""
        lock = hidden_beside(self._real.with_name(self._real.name.casefold()), "", ".lock")
        started = time.monotonic()
        while True:
            with locked(lock) as held:
                if held is None:
                    self._note(
                        f"{self._path} cannot be locked, so let no other run write it meanwhile"
                    )
                if held is not False:
                    yield
                    return
            if time.monotonic() - started > _PATIENT_SECONDS:
                if isinstance(sys.exception(), KeyboardInterrupt):  # The user will wait no longer.
                    self._is_open = False
                    raise KeyboardInterrupt
                self._note(f"waiting for another run to finish with {self._path}")
            time.sleep(_POLL_SECONDS)

    @contextmanager
    def _failing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._is_open = False
            raise SosboostError(self._complaint(error)) from None

    def _complaint(self, error: OSError) -> str:
        is_gone = isinstance(error, FileNotFoundError)
        cause = "it was deleted or moved during the run" if is_gone else cause_of(error)
        return f"{self._path}: cannot write the log: {cause}"
