"""Write a file so that its name never holds a part of it."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def publish(path: Path) -> Iterator[BinaryIO]:
    """Yield a hidden file beside `path`, which replaces `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # Not derived from the final name, which may already be as long as a name can be.
    partial = path.with_name(f".sosboost-{secrets.token_hex(8)}.part")
    try:
        with partial.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise
