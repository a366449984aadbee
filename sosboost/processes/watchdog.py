"""End a child process and all that it started: on request, or when this process dies in any way."""

import os
import signal
import subprocess
import sys
from contextlib import suppress

if sys.platform == "win32":
    import ctypes
    from ctypes import wintypes

    _KILL_ON_JOB_CLOSE, _EXTENDED_LIMITS, _SET_QUOTA_AND_TERMINATE = 0x2000, 9, 0x0101

    class _Limits(ctypes.Structure):
        """JOBOBJECT_EXTENDED_LIMIT_INFORMATION, of which only the flags are set."""

        _fields_ = (
            ("time_limits", ctypes.c_int64 * 2),
            ("flags", wintypes.DWORD),
            ("working_set", ctypes.c_size_t * 2),
            ("active_processes", wintypes.DWORD),
            ("affinity", ctypes.c_size_t),
            ("classes", wintypes.DWORD * 2),
            ("io_counters", ctypes.c_uint64 * 6),
            ("memory_limits", ctypes.c_size_t * 4),
        )

    _kernel = ctypes.WinDLL("kernel32")
    _kernel.CreateJobObjectW.restype = _kernel.OpenProcess.restype = wintypes.HANDLE

    class Watchdog:
        """A job object, whose processes Windows ends when its last handle closes."""

        def __init__(self) -> None:
            self._job = wintypes.HANDLE(_kernel.CreateJobObjectW(None, None))
            limits = _Limits(flags=_KILL_ON_JOB_CLOSE)
            _kernel.SetInformationJobObject(
                self._job, _EXTENDED_LIMITS, ctypes.byref(limits), ctypes.sizeof(limits)
            )

        def attach(self, pid: int) -> None:
            process = wintypes.HANDLE(_kernel.OpenProcess(_SET_QUOTA_AND_TERMINATE, False, pid))
            _kernel.AssignProcessToJobObject(self._job, process)
            _kernel.CloseHandle(process)

        def close(self) -> None:
            _kernel.CloseHandle(self._job)
            self._job = wintypes.HANDLE()

else:
    # The second read returns only when the pipe closes, which even SIGKILL brings about.
    _WATCH = 'read group || exit; read nothing; kill -s KILL -- "-$group"'

    class Watchdog:
        """A shell that waits for this process to die, and then kills the child's process group."""

        def __init__(self) -> None:
            self._group: int | None = None
            self._watcher: subprocess.Popen[bytes] | None = None
            with suppress(OSError):  # a system without a shell can still run the child
                self._watcher = subprocess.Popen(
                    ["/bin/sh", "-c", _WATCH],
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    start_new_session=True,
                )

        def attach(self, pid: int) -> None:
            """`pid` must lead a process group of its own."""
            self._group = pid
            if self._watcher and self._watcher.stdin:
                with suppress(OSError):
                    self._watcher.stdin.write(b"%d\n" % pid)

        def close(self) -> None:
            if self._group:
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(self._group, signal.SIGKILL)
            if self._watcher:
                with self._watcher:
                    self._watcher.kill()
            self._group = self._watcher = None
