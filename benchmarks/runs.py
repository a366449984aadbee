"""Run the sosboost command as a user would, for the benchmarks."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from sosboost.compute.jit import cache_folder

SOSBOOST = [sys.executable, "-m", "sosboost"]
# A process inherits its parent's peak memory, so a small one starts the command and measures it.
STOPWATCH = """
import os, subprocess, sys, time
started = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
megabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
print(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, megabytes)
sys.exit(os.waitstatus_to_exitcode(status))
"""


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float


def records(*arguments: object) -> list[dict[str, Any]]:
    """The log records of one successful run."""
    command = [*SOSBOOST, *map(str, arguments), "--json", "--quiet"]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    return [json.loads(line) for line in output.splitlines()]


def mean_of(field: str, rows: list[dict[str, Any]]) -> float:
    return fmean(row[field] for row in rows)


def cost_of(*command: object, folder: Path | None = None, **environment: str) -> Cost:
    """Time on the clock, CPU time and peak resident memory of one successful process."""
    arguments = list(map(str, command))
    # An installed program starts from bytecode.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | environment
    timed = [sys.executable, "-I", "-c", STOPWATCH, *arguments]
    done = subprocess.run(timed, cwd=folder, env=environment, stdout=subprocess.PIPE)
    if done.returncode:
        raise subprocess.CalledProcessError(done.returncode, arguments)
    return Cost(*map(float, done.stdout.split()))


def run(
    command: str, *arguments: object, out: Path | None = None, checkout: Path | None = None
) -> Cost:
    """The cost of a command that writes to the folder `out`, which is emptied first.

    A run that had to compile a kernel is repeated. `checkout` holds another version of sosboost.
    """
    with tempfile.TemporaryDirectory() as scratch:
        out = out or Path(scratch, "out")
        while True:
            shutil.rmtree(out, ignore_errors=True)
            out.mkdir()
            kernels = set(cache_folder().rglob("*.nbc"))
            # `python -m` looks in the working folder before all others.
            cost = cost_of(*SOSBOOST, command, *arguments, "-o", out, "-q", folder=checkout)
            if kernels.issuperset(cache_folder().rglob("*.nbc")):
                return cost


def print_cores(what: str, one: Cost, two: Cost) -> None:
    """Rows for the same command with one thread and with two."""
    print_row(f"{what}, on one core", f"{one.cpu_seconds:.0f} CPU s, {one.megabytes:.0f} MB")
    print_row(f"{what}, on two", f"{two.seconds:.0f} s, {two.megabytes:.0f} MB")
    print_row(f"{what}, two cores over one", f"{one.seconds / two.seconds:.2f} times")


def print_table(header: list[str]) -> None:
    """Start a Markdown table."""
    print_row(*header)
    print("|---" * len(header) + "|")


def print_row(*cells: object) -> None:
    texts = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)
