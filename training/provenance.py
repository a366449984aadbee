"""What a training run is made from, and the record of that which goes beside its weights."""

import csv
import hashlib
import platform
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import click
import tomli_w

ROOT = Path(__file__).parents[1]
PICTURES = Path(__file__).with_name("pictures.tsv")
# What makes the examples. The learned step and the texture warning take no part in that.
_INGREDIENTS = ("training/**/*.py", "sosboost/**/*.py", "sosboost/noise/estimate/network.npz")
_LIBRARIES = ("numpy", "scipy", "numba", "torch", "opencv-python-headless", "rawpy")


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def git(*arguments: str) -> bytes:
    done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True)
    if done.returncode:
        raise click.ClickException(done.stderr.decode().strip())
    return done.stdout


def file_at(commit: str, path: Path) -> bytes:
    return git("show", f"{commit}:{path.relative_to(ROOT).as_posix()}")


@dataclass(frozen=True)
class Provenance:
    """`command` is the run's, without its folders."""

    command: str
    pictures: Sequence[Path]

    @classmethod
    def of(
        cls, module: str, folders: Sequence[Path], pictures: Sequence[Path], *options: str
    ) -> "Provenance":
        names = (folder.name for folder in folders)
        return cls(" ".join(["python -m", module, "WORK", *names, *options]), pictures)

    def work_folder(self, work: Path) -> Path:
        """A folder of its own, so that other code or other pictures never reuse its examples."""
        sources = [path for pattern in _INGREDIENTS for path in sorted(ROOT.glob(pattern))]
        parts = [self.command, *(digest(path.read_bytes()) for path in [*sources, *self.pictures])]
        folder = work / digest(" ".join(parts).encode())[:12]
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    def write_record(self, weights: Path, start: str, seconds: float, **figures: dict) -> None:
        has_changes = bool(git("status", "--porcelain", "--", "*.py").strip())
        record = {
            "sha256": digest(weights.read_bytes()),
            "command": self.command,
            "commit": git("rev-parse", "--short", "HEAD").decode().strip(),
            "code_was_changed": has_changes,
            "started_from": start,
            "seeds": "each example and each batch is seeded by its number and its pool's name",
            "pictures": self._pictures(),
            "cpu_minutes": round(seconds / 60),
            "machine": platform.machine(),
            "libraries": {name: version(name) for name in _LIBRARIES},
            **figures,
        }
        weights.with_suffix(".toml").write_text(tomli_w.dumps(record), "utf-8")

    def _pictures(self) -> str | dict[str, str]:
        used = {path.name: digest(path.read_bytes()) for path in self.pictures}
        with PICTURES.open(encoding="utf-8", newline="") as file:
            listed = {row["sha256"] for row in csv.DictReader(file, delimiter="\t")}
        if listed != set(used.values()):
            return used
        return f"the {len(listed)} of training/{PICTURES.name}, which has checksums and terms"


class CpuClock:
    """Counts the CPU time of all the runs that have carried on in one work folder."""

    def __init__(self, folder: Path) -> None:
        self._file, self._started = folder / "cpu-seconds", time.process_time()
        self._before = float(self._file.read_text()) if self._file.exists() else 0.0

    def save(self) -> float:
        seconds = self._before + time.process_time() - self._started
        self._file.write_text(str(seconds))
        return seconds
