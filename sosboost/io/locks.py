"""Locks that end with their process, however it ends, and leave no file after a normal end."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def locked(path: Path) -> Iterator[bool | None]:
    """Hold the lock file `path` for the block, without waiting.

    Yields True if it is held, False if another has it, and None if no lock can be had there.
    """
    from filelock import FileLock, Timeout

    # The library's other way, a marker file, would outlive a killed run on another host.
    lock = FileLock(path, timeout=0, fallback_to_soft=False)
    held: bool | None = False
    try:
        lock.acquire()
        held = path.exists()  # Older versions may lock a file that its last holder has deleted.
    except Timeout:
        pass
    except (OSError, NotImplementedError):  # a read-only folder, or a disk without locks
        held = None
    try:
        yield held
    finally:
        if held is not False:
            # Before the release, or it might be the next holder's. On Windows, the release does it.
            with suppress(OSError):
                path.unlink()
        lock.release()
