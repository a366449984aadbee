"""Take a photo's XMP sidecars, which hold its ratings and keywords, along to its output."""

import os
from collections.abc import Iterator
from pathlib import Path

from sosboost.engine.planning.discover import sidecars_of
from sosboost.engine.text import cause_of
from sosboost.io.publish import publish


def copy_sidecars(source: Path, output: Path) -> Iterator[str]:
    """Yield a warning for each one that is not copied. None is replaced, as it may hold edits."""
    for sidecar in sidecars_of(source):
        has_full_name = sidecar.stem == source.name
        target = output.with_name((output.name if has_full_name else output.stem) + sidecar.suffix)
        try:
            content = sidecar.read_bytes()
            if not os.path.lexists(target):
                with publish(target) as file:
                    file.write(content)
            elif not target.is_file() or target.read_bytes() != content:
                yield f"kept {target}, which differs from {sidecar}; delete it for a new copy"
        except OSError as error:
            yield f"cannot copy {sidecar} to {target}: {cause_of(error)}"
