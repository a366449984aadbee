"""Compile kernels with numba, and keep the machine code between runs.

numba's own cache watches the modification time of one file and fails without a writable folder.
This one is keyed by the text of all kernel sources, so it survives a reinstall and never serves
code with a stale helper inside, and it falls back to compiling when it cannot be used.
"""

import contextlib
import functools
import hashlib
import logging
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from sosboost.compute import cpu

# Kernels allocate nothing, so they run without reference counting; callers pass the buffers.
_compile: Any = functools.partial(
    numba.njit, nogil=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True
)
_config: Any = numba.config


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on its first call from Python, or load it from the cache."""
    dispatcher = _compile(function)
    if _Cache and hasattr(dispatcher, "_cache"):
        with contextlib.suppress(Exception):  # numba's classes are there, but have changed
            dispatcher._cache = _Cache(function)
            return dispatcher
    return _publicly_cached(function)


def _publicly_cached(function: Callable[..., Any]) -> Any:
    """numba's own cache, in a folder that changes with the sources, as it misses edited helpers."""
    digest = source_digest(Path(function.__code__.co_filename).parent, Path(__file__).parent)
    usual, _config.CACHE_DIR = _config.CACHE_DIR, str(cache_folder() / digest)
    try:
        return _compile(function, cache=True)
    except RuntimeError:  # no folder can be written
        return _compile(function)
    finally:
        _config.CACHE_DIR = usual


def inline(function: Callable[..., Any]) -> Any:
    """Compile `function` into each kernel that calls it."""
    return _compile(function, forceinline=True, no_cpython_wrapper=True)


def constant(count: int) -> tuple[int, ...]:
    """`count` as an argument that numba compiles in. A kernel takes its `len`."""
    return (0,) * count


def cache_folder() -> Path:
    for variable, below in (
        ("SOSBOOST_CACHE_DIR", ""),
        ("NUMBA_CACHE_DIR", "sosboost"),
        ("XDG_CACHE_HOME", "sosboost"),
    ):
        if os.environ.get(variable):
            return Path(os.environ[variable], below)
    return Path(os.path.expanduser("~/.cache/sosboost"))  # noqa: PTH111 - no error without a home


@functools.cache
def source_digest(*folders: Path) -> str:
    """Identify the sources in `folders`, the compiler and the CPU."""
    target = (sys.version_info[:2], numba.__version__, cpu.NAME, sorted(cpu.FEATURES))
    digest = hashlib.sha256(repr(target).encode())
    for folder in folders:
        for path in sorted(folder.glob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


@functools.cache
def _announce_compiling() -> None:
    folder, outlook = cache_folder(), "later runs reuse them"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        outlook = f"{folder} is not writable, so set SOSBOOST_CACHE_DIR to keep them"
    logging.getLogger("sosboost").info("compiling kernels for this CPU; %s", outlook)


def _cache_class() -> Any:
    """Built on numba's private classes, so any release may take it away."""
    from numba.core import caching

    class _Locator(caching._CacheLocator):
        def __init__(self, source: str) -> None:
            self._py_file = source
            self._digest = source_digest(Path(source).parent, Path(__file__).parent)

        @classmethod
        def from_function(cls, py_func: Any, py_file: str) -> "_Locator":
            return cls(py_file)

        def get_cache_path(self) -> str:
            return str(cache_folder() / self._digest)

        def get_source_stamp(self) -> str:
            return self._digest

        def get_disambiguator(self) -> str:
            return "0"

    class _Storage(caching.CompileResultCacheImpl):
        _locator_classes: Any = [_Locator]  # noqa: RUF012 - numba's own attribute

    class _Entries(caching.IndexDataCacheFile):
        """Each entry holds its own key. Two first runs at once can give one file to two keys."""

        def save(self, key: Any, data: Any) -> None:
            super().save(key, (key, data))

        def load(self, key: Any) -> Any:
            saved_for, data = super().load(key) or (None, None)
            return data if saved_for == key else None

    class _Cache(caching.FunctionCache):
        _impl_class = _Storage

        def __init__(self, function: Callable[..., Any]) -> None:
            super().__init__(function)
            stamp = self._impl.locator.get_source_stamp()
            self._cache_file = _Entries(self.cache_path, self._impl.filename_base, stamp)

        def load_overload(self, sig: Any, target_context: Any) -> Any:
            try:
                # numba would first import all that it can compile, which takes half a second.
                # A kernel that allocates nothing needs none of that to run.
                compiled = self._load_overload(sig, target_context)
            except Exception:  # A damaged or unreadable entry only costs a compilation.
                compiled = None
                with contextlib.suppress(OSError):
                    self.flush()
            if compiled is None:
                _announce_compiling()
            return compiled

        def save_overload(self, sig: Any, data: Any) -> None:
            with contextlib.suppress(Exception):  # Nor may an unwritable cache fail the run.
                super().save_overload(sig, data)

    return _Cache


try:
    _Cache = _cache_class()
except (ImportError, AttributeError, TypeError):
    _Cache = None
