"""What stands in for the log between the publishing of an output and its record.

An output that differs from its record may hold someone's work, so `--update` keeps it. A run
that is stopped just after it has replaced an output would leave one of that kind. So the digest of
the new file first goes into a hidden receipt beside it, which is removed once the log has it.
"""

from contextlib import suppress
from pathlib import Path

from sosboost.engine.planning.fingerprint import content_digest
from sosboost.io.publish import hidden_beside


def write_receipt(output: Path, unpublished: Path) -> None:
    """Earlier digests stay, as this run too may be stopped before it replaces the output."""
    with _receipt_for(output).open("a", encoding="ascii") as receipt:
        receipt.write(f"\n{content_digest(unpublished)}")


def has_receipt(output: Path, digest: str | None) -> bool:
    with suppress(OSError):
        return digest in _receipt_for(output).read_text("ascii", "replace").split()
    return False


def remove_receipt(output: Path) -> None:
    with suppress(OSError):
        _receipt_for(output).unlink()


def _receipt_for(output: Path) -> Path:
    return hidden_beside(output, "receipt for ", ".made")
