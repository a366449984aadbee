"""Keep the finished blocks of a large file beside its output, so that a killed run can carry on.

They lie in a hidden folder, a file each, until the output is written. A later run takes their
results in place of denoising, so it gives the same pixels, figures and notes as a whole run.
A block's file is an .npz of its images, with their facts as JSON. It can run no code.
"""

import hashlib
import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import ZipFile, is_zipfile

import numpy as np
from numpy.typing import NDArray

from sosboost import __version__
from sosboost.blocks.plan import Block
from sosboost.engine.planning.fingerprint import content_digest
from sosboost.engine.text import cause_of
from sosboost.errors import ImageError
from sosboost.io.locks import locked
from sosboost.io.publish import blocks_folder
from sosboost.restore.results import Facts, Iterate, Receiver, Restored

_CONTENTS, _UNFINISHED = "contents.json", ".part"


@dataclass(frozen=True)
class FinishedBlocks:
    """A file is named after the run, its block and its own digest, which shows any damage."""

    folder: Path
    run: str
    found: dict[str, Path]
    """The files that an earlier run left, by their names without the digest."""

    def _name(self, stack: str, block: Block) -> str:
        return f"{self.run}-{_short_digest(stack, block)}"

    def has(self, stack: str, block: Block) -> bool:
        return self._name(stack, block) in self.found

    def replay(self, stack: str, block: Block, receiver: Receiver) -> None:
        with np.load(self.found[self._name(stack, block)], allow_pickle=False) as archive:
            for at, entry in enumerate(json.loads(archive[_CONTENTS])):
                frame, image = entry["frame"], partial(archive.__getitem__, str(at))
                if "facts" in entry:
                    facts = Facts.from_json(entry["facts"])
                    receiver.on_frame(Restored(frame, block.area, image(), facts))
                elif receiver.on_step:
                    number, total = entry["step"]
                    receiver.on_step(Iterate(frame, block.area, number, total, image))

    @contextmanager
    def saving(self, stack: str, block: Block, receiver: Receiver) -> Iterator[Receiver]:
        path = self.folder / (self._name(stack, block) + _UNFINISHED)
        entries: list[dict[str, Any]] = []

        def keep(image: NDArray, **entry: Any) -> None:
            with self._writing(), archive.open(f"{len(entries)}.npy", "w", force_zip64=True) as to:
                np.lib.format.write_array(to, np.ascontiguousarray(image), allow_pickle=False)
            entries.append(entry)

        def keep_frame(one: Restored) -> None:
            keep(one.image, frame=one.frame, facts=one.facts.as_json())
            receiver.on_frame(one)

        def keep_step(step: Iterate) -> None:
            assert receiver.on_step
            if step.number < step.total:  # The last estimate is the result.
                image = step.image()
                keep(image, frame=step.frame, step=(step.number, step.total))
                receiver.on_step(step._replace(image=lambda: image))

        with self._writing():
            self.folder.mkdir(exist_ok=True)
            archive = ZipFile(path, "w")
        try:
            yield Receiver(keep_frame, keep_step if receiver.on_step else None)
            with self._writing():
                archive.writestr(_CONTENTS, json.dumps(entries, default=np.generic.item))
                archive.close()
                path.rename(path.with_suffix(f".{content_digest(path)}"))
        finally:
            with suppress(OSError, ValueError):  # The failure that led here is the one to report.
                archive.close()
            path.unlink(missing_ok=True)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise ImageError(f"cannot write {self.folder}: {cause_of(error)}") from None

    @property
    def size(self) -> int:
        """The bytes of the blocks that were found."""
        return sum(path.stat().st_size for path in self.found.values())

    def discard(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


@contextmanager
def finished_blocks(
    output: Path, made_from: object, carry_on: bool
) -> Iterator[FinishedBlocks | None]:
    """None if another run is at work on this output. The blocks stay until they are discarded."""
    folder = blocks_folder(output)
    with suppress(OSError):  # Writing reports it.
        output.parent.mkdir(parents=True, exist_ok=True)
    with locked(folder.with_suffix(".lock")) as held:
        if held is False:
            yield None
            return
        run, found = _short_digest(__version__, made_from), {}
        if folder.is_symlink():  # What it points to is not ours to clear.
            folder.unlink()
        for path in _files_in(folder):
            is_whole = carry_on and path.name.startswith(run) and is_zipfile(path)
            if is_whole and path.suffix[1:] == content_digest(path):
                found[path.stem] = path
            else:
                path.unlink()
        yield FinishedBlocks(folder, run, found)
        with suppress(OSError):
            folder.rmdir()  # It goes only if it is empty.


def count_finished_blocks(output: Path) -> int:
    return sum(path.suffix != _UNFINISHED for path in _files_in(blocks_folder(output)))


def _files_in(folder: Path) -> list[Path]:
    """A network drive may add folders of its own, which are left alone."""
    return [path for path in folder.iterdir() if not path.is_dir()] if folder.is_dir() else []


def _short_digest(*values: object) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:16]
