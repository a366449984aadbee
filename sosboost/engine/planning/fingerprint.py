"""Digests that say what an output was made from."""

import hashlib
import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from sosboost.boosting.method import TRIAL_VERSION
from sosboost.denoisers.names import DenoiserSpec
from sosboost.engine.planning.plan import Job
from sosboost.engine.planning.request import ImageOptions
from sosboost.io.formats.identify import is_ome_zarr, sniff


def content_digest(content: Path | bytes) -> str | None:
    """SHA-256, as `sha256sum` prints it. None unless it is a file that can be read twice."""
    if isinstance(content, bytes):
        return hashlib.sha256(content).hexdigest()
    try:
        if is_ome_zarr(content):
            names = sorted(path.relative_to(content).as_posix() for path in files_of(content))
            return _json_digest([(name, content_digest(content / name)) for name in names])
        if not content.is_file():
            return None
        with content.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
            file.seek(0)  # on macOS, all who open /dev/stdin share one position
    except OSError:
        return None
    return digest


def input_digest(source: Path | bytes) -> str | None:
    """None, at once, for a file whose first bytes show that it is no image."""
    return content_digest(source) if isinstance(source, bytes) or sniff(source) else None


def stamp_of(source: Path | bytes) -> list[tuple[int, ...]]:
    """Something that changes when the file does, and needs no reading."""
    try:
        statuses = [file.stat() for file in files_of(source)] if isinstance(source, Path) else []
    except OSError:
        return []
    return sorted((each.st_ino, each.st_size, each.st_mtime_ns) for each in statuses)


def files_of(path: Path) -> list[Path]:
    """The file itself, or those that make up an OME-Zarr; none if it is neither."""
    return [each for each in (path.rglob("*") if is_ome_zarr(path) else [path]) if each.is_file()]


def _json_digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


class OptionsDigest:
    """Identifies every option that shapes a job's output, however it was spelled.

    Options that are not set take no part, so that a new option outdates nothing.
    """

    def __init__(self, options: ImageOptions) -> None:
        settings = asdict(options)
        method = settings["method"]
        del method["run_id"]
        if options.method.chooses_by_trial:  # The same options once meant SOS.
            method["trial"] = TRIAL_VERSION
        method["denoiser"] = _with_file_contents(str(method["denoiser"]))
        method["params"] = {key: _setting(value) for key, value in method["params"].items()}
        settings["noise"] = options.noise and content_digest(options.noise.text.encode())
        self._common = json.dumps(_without_unset(settings), sort_keys=True)
        self._seeded_by_name = options.add_noise is not None
        self._frame_digests: dict[str, str | None] = {}

    @property
    def short(self) -> str:
        """Of the options alone, and so the same for all files of a run."""
        return hashlib.sha256(self._common.encode()).hexdigest()[:16]

    def __call__(self, job: Job) -> str:
        name = job.name if self._seeded_by_name else None
        frames = map(self._frame_digest, job.context)
        # A comparison makes figures and no output, and the reference shapes those.
        reference = [content_digest(job.reference)] if job.combination and job.reference else []
        return _json_digest([self._common, job.output_format, name, *frames, *reference])

    def _frame_digest(self, frame: Job) -> str | None:
        """A frame of a sequence is outdated when one that it was denoised with changes."""
        if frame.label not in self._frame_digests:
            self._frame_digests[frame.label] = input_digest(frame.source)
        return self._frame_digests[frame.label]


def _without_unset(settings: dict[Any, Any]) -> dict[str, Any]:
    kept = {}
    for key, value in settings.items():
        value = _without_unset(value) if isinstance(value, dict) else value
        if value is not None and value is not False and value != {}:
            kept[str(key)] = float(value) if type(value) is int else value
    return kept


def _setting(value: object) -> str:
    """A denoiser's setting, the same from a flag as from a config. A file counts by its content."""
    text = str(value).lower() if isinstance(value, bool) else str(value)
    try:
        return repr(float(text))
    except ValueError:
        return (Path(text).suffix and _file_digest(text)) or text


def _with_file_contents(denoiser: str) -> list[str | None]:
    """The name, and the model, module or scripts that it points to, which may be edited."""
    kind, target = spec = DenoiserSpec.parse(denoiser)
    if kind == "onnx":
        return [kind, _file_digest(target)]
    if kind == "py":
        module, _ = spec.module_and_function
        file = module if module.endswith(".py") else module.replace(".", "/") + ".py"
        return [denoiser, _file_digest(file)]
    if kind == "cmd":
        from sosboost.denoisers.outside.command import split_words

        return [denoiser, *map(_file_digest, split_words(target, windows=os.name == "nt"))]
    return [denoiser]


def _file_digest(name: str) -> str | None:
    return content_digest(Path(os.path.expanduser(name)))  # noqa: PTH111 - no error without a home
