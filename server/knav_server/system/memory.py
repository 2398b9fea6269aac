"""Refusing work that cannot fit, before it starts."""

import os
from contextlib import suppress
from pathlib import Path

from knav.errors import InputError


def require_memory(needed: int, what: str) -> None:
    """Raise InputError if `needed` bytes are not available. `what` begins the message."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError, IndexError):
        limits.append(1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError):
        import resource

        limits += [limit for limit in resource.getrlimit(resource.RLIMIT_AS)[:1] if limit > 0]
    if limits and needed > min(limits):
        raise InputError(
            f"{what} needs {needed / 2**30:.3g} GiB of memory, and {min(limits) / 2**30:.3g} GiB are "
            "available; crop it or use larger voxels"
        )
