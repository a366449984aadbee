"""Keep the finished blocks of a large file beside its output, so that a killed run can carry on.

They lie in a hidden folder, a file each, until the output is written. A later run takes their
results in place of denoising, so it gives the same pixels, figures and notes as a whole run.
"""

import hashlib
import os
import pickle
import shutil
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, is_dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sosboost import __version__
from sosboost.engine.planning.fingerprint import content_digest
from sosboost.engine.text import cause_of
from sosboost.errors import ImageError, is_full_disk
from sosboost.io.locks import locked
from sosboost.io.publish import hidden_name
from sosboost.restore.blocks import Block
from sosboost.restore.core import Iterate
from sosboost.restore.pipeline import Event

_ARRAY_PARTS = ("_frombuffer", "_reconstruct", "dtype", "ndarray", "scalar")
_VALUE_MODULES = ("sosboost.noise.", "sosboost.boosting.recipe", "sosboost.restore.core")


class _ValuesOnly(pickle.Unpickler):
    """Others may write in the folder too, so a file can make only arrays and plain values."""

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == "numpy" and name in _ARRAY_PARTS:
            return super().find_class(module, name)
        if module.startswith(_VALUE_MODULES) and name.isidentifier():
            found = super().find_class(module, name)
            if is_dataclass(found) and found.__module__ == module:
                return found
        raise ImageError(f"a kept block names {module}.{name}, which is no part of a result")


@dataclass(frozen=True)
class FinishedBlocks:
    """A file is named after the run, its block and its own digest, which shows any damage."""

    folder: Path
    run: str
    with_steps: bool
    """Whether the steps are kept too, for a run that measures them."""
    found: dict[str, Path]
    stack: Hashable = None

    @property
    def count(self) -> int:
        return len(self.found)

    def of(self, stack: Hashable) -> "FinishedBlocks":
        return replace(self, stack=stack)

    def _name(self, block: Block) -> str:
        return f"{self.run}-{_short_digest(self.stack, block)}"

    def __contains__(self, block: Block) -> bool:
        return self._name(block) in self.found

    def events_of(self, block: Block) -> Iterator[Event]:
        with self.found[self._name(block)].open("rb") as file:
            while file.peek(1):
                event = _ValuesOnly(file).load()
                if isinstance(event, Iterate):
                    event = replace(event, image=partial(np.asarray, event.image))
                yield event

    @contextmanager
    def keeping(self, block: Block) -> Iterator[Callable[[Event], None]]:
        part = self.folder / f"{self._name(block)}.part"

        def keep(event: Any) -> None:
            if isinstance(event, Iterate) and not self.with_steps:
                return
            if isinstance(event, Iterate):
                image: Any = event.image()
                event = replace(event, image=image)
            with self._writing(), part.open("ab") as file:
                pickle.dump(event, file, pickle.HIGHEST_PROTOCOL)

        yield keep
        with self._writing():
            part.rename(part.with_suffix(f".{content_digest(part)}"))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            self.folder.mkdir(exist_ok=True)
            yield
        except OSError as error:
            raise ImageError(f"cannot write {self.folder}: {cause_of(error)}") from None


@contextmanager
def finished_blocks(
    output: Path, made_from: object, with_steps: bool, carry_on: bool
) -> Iterator[FinishedBlocks | None]:
    """None if another run is at work on this output.

    The folder stays after an interruption, and after a failure that may pass, such as a worker's.
    """
    token = hashlib.sha256(b"blocks of " + os.fsencode(output.name)).hexdigest()
    folder = output.with_name(hidden_name(token, ".blocks"))
    with suppress(OSError):  # Writing reports it.
        output.parent.mkdir(parents=True, exist_ok=True)
    with locked(folder.with_suffix(".lock")) as held:
        if held is False:
            yield None
            return
        run, found = _short_digest(__version__, made_from, with_steps), {}
        if folder.is_symlink():  # What it points to is not ours to clear.
            folder.unlink()
        for path in folder.iterdir() if folder.is_dir() else ():
            if carry_on and path.name.startswith(run) and path.suffix[1:] == content_digest(path):
                found[path.stem] = path
            else:
                path.unlink()
        try:
            yield FinishedBlocks(folder, run, with_steps, found)
        except Exception as error:
            if isinstance(error, ImageError) or is_full_disk(error):
                shutil.rmtree(folder, ignore_errors=True)
            raise
        shutil.rmtree(folder, ignore_errors=True)


def _short_digest(*values: object) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:16]
