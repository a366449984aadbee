"""The CPU time that Linux's control groups allow this process, as a container's `--cpus` sets."""

import functools
import math
from contextlib import suppress
from pathlib import Path, PurePosixPath


@functools.cache
def cores_in_quota(root: Path = Path("/")) -> int | None:
    """The quota in whole cores, rounded up. None if there is none, as on other systems."""
    try:
        memberships = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return None
    quotas = []
    for membership in memberships:
        controllers, _, group = membership.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        # The quota of each group above this one holds too. A container sees its own as the top.
        own = PurePosixPath(group.lstrip("/"))
        mount = root / "sys/fs/cgroup" / ("cpu" if controllers else "")
        quotas += [_quota_in(mount / one) for one in (own, *own.parents)]
    least = min(quotas, default=math.inf)
    return math.ceil(least) if least < math.inf else None


def _quota_in(folder: Path) -> float:
    """Version 2 has the time and its period in one file, and version 1 in two."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # No limit is written as "max", or as -1.
            time, period = map(int, " ".join((folder / name).read_text() for name in names).split())
            if time > 0 and period > 0:
                return time / period
    return math.inf
