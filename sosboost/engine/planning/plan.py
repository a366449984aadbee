"""Decide which input becomes which output, and refuse a plan that cannot work."""

import os
import sys
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from sosboost.engine.planning.discover import PIPE, Found, Source, discover, is_folder
from sosboost.engine.planning.request import Request
from sosboost.engine.planning.safety import check_writes
from sosboost.engine.text import cause_of
from sosboost.errors import UsageError
from sosboost.io.formats.identify import is_ome_zarr
from sosboost.io.formats.table import (
    COMMON,
    FORMATS,
    TABLE,
    format_named,
    format_of_suffix,
    format_to_write,
    require_library,
    suffix_for,
)


@dataclass(frozen=True)
class Job:
    """One image's part of a batch. The labels are for people; the paths may be made absolute."""

    label: str
    name: str
    source: Path | bytes
    """Bytes are what came through a pipe."""
    output_label: str | None = None
    output: Path | None = None
    format: str | None = None
    """None keeps the input's format."""
    reference: Path | None = None
    skip: bool = False
    context: tuple["Job", ...] = ()
    """For a frame of a sequence: the frames that are denoised with it, itself among them."""
    members: tuple["Job", ...] = ()
    """The frames of `context` that this one job delivers, if it stands for several."""
    notes: tuple[str, ...] = ()
    """What planning has to say about this file."""
    combination: str | None = None
    """In a comparison, where each image has several jobs, the name of this one's options."""
    is_pictured: bool = False
    """Whether its outcome is to have `crops`."""

    @property
    def output_format(self) -> str | None:
        """As far as the options and the output's name tell it."""
        return self.format or (format_of_suffix(self.output) if self.output else None)

    @property
    def to_stdout(self) -> bool:
        return self.output is None and self.output_label == PIPE


def make_plan(request: Request) -> tuple[list[Job], Found]:
    """The jobs in input order. Nothing is written; pipes are read unless on a dry run."""
    output_folder = [Path(request.output)] if request.output else []
    reference_folder = [request.reference] if request.reference else []
    closed = output_folder + reference_folder
    found = discover(request.inputs, request.recursive, closed, request.files_from)
    try:
        references = _references(request.reference, found)
        sources = found.sources
        outputs, format = _outputs(request, sources)
        if format:
            require_library(format)
        _check_files(request, sources, outputs, references, format)
    except OSError as error:
        raise UsageError(f"{error.filename}: {cause_of(error)}") from None
    jobs = [
        Job(
            label=source.label,
            name=source.name,
            source=b"" if request.dry_run else _content(source.path),
            output_label=str(output) if output else request.output,
            output=output,
            format=format,
            reference=reference,
        )
        for source, output, reference in zip(sources, outputs, references, strict=True)
    ]
    return jobs, found


def _content(path: Path | None) -> Path | bytes:
    """A file stays on disk. A pipe, `<(command)` included, can be read only once: now."""
    if path is not None:
        return path.read_bytes() if path.is_fifo() else path
    if sys.stdin is None or sys.stdin.isatty():
        raise UsageError("the input is -, but no image is piped in")
    return sys.stdin.buffer.read()


def _outputs(
    request: Request, sources: Sequence[Source]
) -> tuple[Sequence[Path | None], str | None]:
    """A path for each source, and the format that they are all written in, if any."""
    format = format_named(request.format) if request.format else None
    if request.output == "":
        raise UsageError("-o is empty; name a file or a folder")
    if request.output is None or request.output == PIPE:
        if request.output and len(sources) > 1:
            raise UsageError(f"-o - takes one image, not {len(sources)}; name a folder instead")
        if request.output and (format or sources[0].format) == "zarr":
            raise UsageError("OME-Zarr is a folder, so -o - needs another --format, such as tiff")
        return [None] * len(sources), format
    output = Path(request.output)
    if _names_a_file(request, output, sources):
        return [output], _format_of_file(output, format)
    if any(source.path is None for source in sources):
        raise UsageError(f"standard input has no name to use in {output}; give -o a file name")
    return [output / name for name in _output_names(sources, format)], format


def _names_a_file(request: Request, output: Path, sources: Sequence[Source]) -> bool:
    alone = len(sources) == 1 and not request.files_from and not is_folder(Path(request.inputs[0]))
    if alone and is_ome_zarr(output):
        return True
    if str(request.output).endswith(("/", os.sep)) or output.is_dir():
        return alone and sources[0].format == format_of_suffix(output) == "zarr"
    if alone:
        return bool(output.suffix) or output.exists() or sources[0].path is None
    if format_of_suffix(output) in COMMON:
        raise UsageError(f"{output} names one file, but these inputs need a folder as -o")
    return False


def _format_of_file(output: Path, asked: str | None) -> str | None:
    implied = format_to_write(output, certain=bool(asked))
    if implied and asked and implied != asked:
        raise UsageError(f"{output} is named as {implied}, but --format is {asked}")
    if output.suffix and not (implied or asked):
        raise UsageError(
            f"{output}: cannot write the format {output.suffix}; use one of "
            f"{', '.join(FORMATS)}, or end a folder's name with /"
        )
    return implied or asked


def _output_names(sources: Sequence[Source], format: str | None) -> list[str]:
    """Where a raw file and its JPEG would share a name, the raw file's keeps its extension."""
    names = [_renamed(source, format) for source in sources]
    claims = Counter(_composed(name).casefold() for name in names)
    return [
        source.name + suffix_for(format or source.format or "")
        if source.optional and name != source.name and claims[_composed(name).casefold()] > 1
        else name
        for source, name in zip(sources, names, strict=True)
    ]


def _renamed(source: Source, format: str | None) -> str:
    implied = format_of_suffix(Path(source.name))
    stem = source.stem if implied and implied == source.format else source.name
    if (
        format == "dng" and source.format != "raw"
    ):  # It will be refused, so it claims no raw's name.
        return source.name + suffix_for(format)
    converted = source.format and TABLE[source.format].written_as
    if converted and format in (None, "tiff"):
        return stem + converted
    if format is None or format == implied:
        return source.name
    return stem + suffix_for(format)


def _references(reference: Path | None, found: Found) -> Sequence[Path | None]:
    """One for each source. An optional source that has none is taken out of `found`."""
    if reference is None:
        return [None] * len(found.sources)
    if str(reference) == PIPE:
        raise UsageError("--reference takes a file or a folder, not standard input")
    in_folder = is_folder(reference)
    nested = any("/" in source.name for source in found.sources)
    by_stem = defaultdict(list)
    for candidate in discover([str(reference)], nested).sources:
        by_stem[_composed(candidate.stem)].append(candidate)
    unmatched = {
        source.label: f"no reference in {reference}"
        for source in found.sources
        if source.optional and not (in_folder and by_stem[_composed(source.stem)])
    }
    if matched := [source for source in found.sources if source.label not in unmatched]:
        found.sources = matched
        found.left_out |= unmatched
    sources = found.sources
    if not in_folder:
        if len(sources) > 1:
            raise UsageError(f"{reference} is one file; {len(sources)} inputs need a folder")
        return [reference]
    return [_pick(reference, source, by_stem[_composed(source.stem)]) for source in sources]


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)  # macOS stores accents as separate letters


def _pick(folder: Path, source: Source, candidates: list[Source]) -> Path | None:
    candidates = [each for each in candidates if each.name == source.name] or candidates
    candidates = [each for each in candidates if not each.optional] or candidates
    if not candidates:
        raise UsageError(f"{source.label}: no reference named {source.stem}.* in {folder}")
    if len(candidates) > 1:
        names = " and ".join(each.label for each in candidates)
        raise UsageError(f"{source.label}: {names} could each be its reference; keep one")
    return candidates[0].path


def _check_files(
    request: Request,
    sources: Sequence[Source],
    outputs: Sequence[Path | None],
    references: Sequence[Path | None],
    format: str | None,
) -> None:
    read = [(source.path or Path("/dev/stdin"), "an input") for source in sources]
    read += [(path, "a reference") for path in references if path]
    read += [(request.config, "the config")] if request.config else []
    if request.files_from not in (None, PIPE):
        read.append((Path(request.files_from), "the list of files"))
    written = [
        (path, f"the output of {source.label}")
        for source, path in zip(sources, outputs, strict=True)
        if path
    ]
    written += request.summaries
    if request.baseline and not renews_baseline(request):
        read.append((request.baseline, "the baseline"))
    pairs = zip(sources, outputs, strict=True)
    stores = {path for source, path in pairs if path and (format or source.format) == "zarr"}
    check_writes(read, written, request.log, stores)


def renews_baseline(request: Request) -> bool:
    """Whether --log and --baseline are one file."""
    log, baseline = request.log, request.baseline
    return bool(log and baseline and log.exists() and baseline.exists() and log.samefile(baseline))
