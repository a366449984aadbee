"""Write a file so that its name never holds a part of it.

The hidden part has a lock beside it while its writer lives. That tells a later run which parts
were left by a kill.
"""

import hashlib
import os
import re
import secrets
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from sosboost.io.locks import locked

_ACCESS_LIST = "system.posix_acl_access"
_HIDDEN = re.compile(r"\.sosboost-[0-9a-f]{16}\.(part|old|lock|blocks|made)")


@contextmanager
def publish(path: Path) -> Iterator[BinaryIO]:
    """Yield a hidden file beside `path`, which replaces `path` if the block succeeds."""
    with _unfinished_name(path) as partial:
        with partial.open("x+b") as file:
            _inherit_permissions(path, file.fileno())
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)


@contextmanager
def publish_folder(path: Path) -> Iterator[Path]:
    """The same for a folder. An old one is moved aside first, and deleted last."""
    with _unfinished_name(path) as partial:
        old = partial.with_suffix(".old")
        try:
            partial.mkdir()
            yield partial
            if os.path.lexists(path):
                path.rename(old)
            partial.rename(path)
        except BaseException:
            with suppress(OSError):
                old.rename(path)
            raise
        _remove(old)


def hidden_name(token: str, suffix: str) -> str:
    """`token` is hexadecimal. A final name cannot serve, as it may be as long as a name can be."""
    return f".sosboost-{token[:16]}{suffix}"


def hidden_beside(path: Path, purpose: str, suffix: str) -> Path:
    """A hidden name in the folder of `path` that is the same in every run."""
    token = hashlib.sha256(os.fsencode(purpose + path.name)).hexdigest()
    return path.with_name(hidden_name(token, suffix))


def blocks_folder(output: Path) -> Path:
    """Where the finished blocks of a large file lie until its output is written."""
    return hidden_beside(output, "blocks of ", ".blocks")


def is_hidden_name(name: str) -> bool:
    return bool(_HIDDEN.fullmatch(name))


def abandon(partial: Path) -> None:
    """Tidy up for a writer that will not get to it."""
    _remove(partial)
    _remove(partial.with_suffix(".lock"))


def remove_leftovers(folder: Path) -> int:
    """Delete what killed runs left in `folder`, and return the number of unfinished files."""
    try:
        names = os.listdir(folder)  # noqa: PTH208 - a folder may have very many
    except OSError:
        return 0
    removed = 0
    for lock in {(folder / name).with_suffix(".lock") for name in filter(_HIDDEN.fullmatch, names)}:
        with locked(lock) as held:
            if held:
                removed += _remove(lock.with_suffix(".part"))
                _remove(lock.with_suffix(".old"))
    return removed


@contextmanager
def _unfinished_name(path: Path) -> Iterator[Path]:
    """A free name, which is locked for the block and free again after it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    for is_last_try in (False, True):  # Another run's tidying may take a new lock first.
        partial = path.with_name(hidden_name(secrets.token_hex(8), ".part"))
        with locked(partial.with_suffix(".lock")) as held:
            if held is not False or is_last_try:
                try:
                    yield partial
                finally:
                    _remove(partial)
        if not held:  # A disk without locks still gets the file.
            _remove(partial.with_suffix(".lock"))
        if held is not False:
            return


def _remove(path: Path) -> bool:
    try:
        shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
    except OSError:  # It is not there, or it is still open on Windows.
        return False
    return True


def _inherit_permissions(replaced: Path, descriptor: int) -> None:
    """Give the new file the old one's owner, group and mode, as far as the system allows."""
    if sys.platform == "win32" or not replaced.is_file():  # there, files follow their folder
        return
    old = replaced.stat()
    for owner in (old.st_uid, -1):  # only root may give a file away
        with suppress(OSError):
            os.fchown(descriptor, owner, old.st_gid)
            break
    with suppress(OSError):
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode) & 0o777)
    if sys.platform == "linux":
        with suppress(OSError):
            os.setxattr(descriptor, _ACCESS_LIST, os.getxattr(replaced, _ACCESS_LIST))
