"""Find the images among the files, folders and patterns that the user named."""

import glob
import os
import re
import stat
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from sosboost.engine.planning.name_list import read_names, relative_name
from sosboost.engine.text import cause_of, counted, listed
from sosboost.errors import UsageError
from sosboost.io.formats.identify import holds_no_picture, is_ome_zarr, sniff
from sosboost.io.formats.table import COMMON, TABLE, format_of_suffix, known_suffix, require_library
from sosboost.io.publish import is_hidden_name

PIPE = "-"
_WILDCARD = re.compile(r"[*?[]")
_SIDECAR_SUFFIXES = (".xmp", ".XMP")
_VIDEO_SUFFIXES = (
    *(".3gp", ".avi", ".lrv", ".m2ts", ".m4v", ".mkv", ".mov"),
    *(".mp4", ".mpeg", ".mpg", ".mts", ".mxf", ".webm", ".wmv"),
)


@dataclass(frozen=True)
class Source:
    path: Path | None
    """None is standard input."""
    name: str
    """The path below the folder or the pattern's fixed part, or a named file's own name."""
    format: str | None = None
    """Going by a common extension, or else by the content."""
    optional: bool = field(default=False, compare=False)
    """A special format that was only found in a folder. It must not make the plan fail."""

    @property
    def label(self) -> str:
        return PIPE if self.path is None else str(self.path)

    @property
    def stem(self) -> str:
        """The relative name without its extension."""
        path = PurePosixPath(self.name)
        return self.name[: len(self.name) - len(known_suffix(path) or path.suffix)]


@dataclass
class Found:
    sources: list[Source] = field(default_factory=list)
    other_files: list[str] = field(default_factory=list)
    unentered_folders: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    """The files in an image format that were passed over, each with the reason."""

    def notes(self) -> Iterator[str]:
        videos = {name for name in self.other_files if name.lower().endswith(_VIDEO_SUFFIXES)}
        if videos:
            yield f"skipped {counted(len(videos), 'video')}; only images are denoised"
        if names := [name for name in self.other_files if name not in videos]:
            kind = f"{counted(len(names), 'other file')} (hidden, or not an image)"
            yield f"skipped {kind}: {listed(names)}"
        by_reason = defaultdict(list)
        for name, reason in self.left_out.items():
            by_reason[reason].append(name)
        for reason, names in by_reason.items():
            yield f"skipped {listed(names)}: {reason}"
        if names := self.unentered_folders:
            kind = counted(len(names), "subfolder")
            yield f"skipped {kind}: {listed(names)}; -r enters subfolders"


def discover(
    inputs: Sequence[str],
    recursive: bool = False,
    exclude: Iterable[Path] = (),
    files_from: str | None = None,
) -> Found:
    """The images in `inputs`, and then in the list `files_from`; inside a folder, by name.

    Subfolders in `exclude` are not entered. A missing input or a folder with no image is an error.
    """
    found = Found()
    closed = frozenset(os.path.realpath(folder) for folder in exclude)
    for given in inputs:
        path = Path(given)
        if given == PIPE:
            found.sources.append(Source(None, PIPE))
        elif _WILDCARD.search(given) and not os.path.lexists(given):
            before = len(found.sources)
            _expand(path, recursive, closed, found)
            if len(found.sources) == before:
                cause = f"{given}: no such file, and no image matches it as a pattern"
                raise UsageError("; ".join([cause, *dict.fromkeys(found.left_out.values())]))
        elif stat.S_ISDIR(_mode_of(given)) and not is_ome_zarr(path):
            before = len(found.sources)
            _search(path, "", recursive, closed, found)
            if len(found.sources) == before:
                raise UsageError("; ".join([f"{given}: no images in this folder", *found.notes()]))
        else:
            found.sources.append(Source(path, path.name or path.resolve().name, _format_of(path)))
    if files_from is not None:
        _take_listed(files_from, recursive, closed, found)
    found.sources = list(dict.fromkeys(found.sources))
    taken = {source.label for source in found.sources}  # A file may be both found and named.
    if any(name.endswith(_SIDECAR_SUFFIXES) for name in found.other_files):
        taken |= {str(each) for one in found.sources if one.path for each in sidecars_of(one.path)}
    found.other_files = [name for name in dict.fromkeys(found.other_files) if name not in taken]
    found.left_out = {name: why for name, why in found.left_out.items() if name not in taken}
    return found


def _take_listed(files_from: str, recursive: bool, closed: frozenset[str], found: Found) -> None:
    """A list may come from `find` or `git`, so it is sifted as a pattern's matches are."""
    list_name = "the list on standard input" if files_from == PIPE else files_from
    before = len(found.sources)
    for given in read_names(files_from):
        path, name = Path(given), relative_name(given)
        try:
            _mode_of(given)
        except UsageError as error:
            raise UsageError(f"{list_name}: {error}") from None
        if not is_folder(path):
            _consider(path, name or path.resolve().name, found, by_pattern=True)
        elif recursive:
            _search(path, f"{name}/" if name else "", recursive, closed, found)
        else:
            found.unentered_folders.append(given)
    if len(found.sources) == before:
        raise UsageError("; ".join([f"{list_name} names no image", *found.notes()]))


def sidecars_of(photo: Path) -> list[Path]:
    """darktable names a sidecar p.jpg.xmp, and Lightroom p.xmp."""
    sidecars = []
    for base in dict.fromkeys([photo.name, photo.stem]):
        spellings = (photo.parent / (base + suffix) for suffix in _SIDECAR_SUFFIXES)
        # Only one spelling counts, as a disk that ignores case has both.
        if sidecar := next(filter(os.path.isfile, spellings), None):
            sidecars.append(sidecar)
    return sidecars


def is_folder(path: Path) -> bool:
    return path.is_dir() and not is_ome_zarr(path)


def _mode_of(given: str) -> int:
    try:
        return os.stat(given).st_mode  # noqa: PTH116 - Path("") would be the current folder
    except OSError as error:
        raise UsageError(f"{given}: {cause_of(error)}") from None


def _expand(pattern: Path, recursive: bool, closed: frozenset[str], found: Found) -> None:
    """Take what a pattern matches, as if the folder above its first wildcard held nothing else."""
    root = next(up for up in pattern.parents if up.is_dir() or not _WILDCARD.search(str(up)))
    below = str(pattern.relative_to(root))
    matches = glob.glob(below, root_dir=root, recursive=True)  # noqa: PTH207 - skips hidden files
    for name in sorted(map(Path, matches)):
        path = root / name
        folders = [root / folder for folder in (name, *name.parents[:-1])]
        if any(folder.is_dir() and os.path.realpath(folder) in closed for folder in folders):
            continue
        if is_folder(path):
            _search(path, f"{name.as_posix()}/", recursive, closed, found)
        else:
            _consider(path, name.as_posix(), found, by_pattern=True)


def _search(
    folder: Path, prefix: str, recursive: bool, closed: frozenset[str], found: Found
) -> None:
    closed |= {os.path.realpath(folder)}  # a link back to a parent would never end
    try:
        paths = [path for path in folder.iterdir() if not is_hidden_name(path.name)]
        paths.sort(key=lambda path: path.name)
        folders = {path for path in paths if is_folder(path)}
    except OSError as error:
        raise UsageError(f"{folder}: {cause_of(error)}") from None
    for path in paths:
        hidden = path.name.startswith(".")
        if path not in folders and (hidden or (path.is_dir() and os.path.realpath(path) in closed)):
            found.other_files.append(str(path))
        elif path not in folders:
            _consider(path, prefix + path.name, found, by_pattern=False)
        elif not hidden and os.path.realpath(path) not in closed:
            if recursive:
                _search(path, f"{prefix}{path.name}/", recursive, closed, found)
            else:
                found.unentered_folders.append(str(path))


def _consider(path: Path, name: str, found: Found, by_pattern: bool) -> None:
    """Take a file that was not named itself, or note it as skipped."""
    # Opening a pipe would wait for ever.
    is_special_file = path.exists() and not (path.is_file() or path.is_dir())
    format = None if is_special_file else _format_of(path)
    if format is None or (format == "other" and not by_pattern):  # icons and archives, mostly
        found.other_files.append(str(path))
        return
    if not TABLE[format].is_installed:
        try:
            require_library(format)
        except UsageError as advice:
            found.left_out[str(path)] = str(advice)
            return
    if content := holds_no_picture(path, format):
        found.left_out[str(path)] = f"no image to denoise, only {content}"
    else:
        found.sources.append(Source(path, name, format, optional=format not in COMMON))


def _format_of(path: Path) -> str | None:
    """An image extension counts even on a damaged file or a dead link, so that it fails aloud."""
    named = format_of_suffix(path, certain=True)
    return named if named in COMMON else sniff(path) or (None if named == "zarr" else named)
