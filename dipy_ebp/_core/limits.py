"""The cores and memory that a container or a scheduler's job may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def cpu_quota(root: Path = Path("/")) -> float:
    """Return the cores that control groups allow, which affinity does not show."""
    quotas = [math.inf]
    for group in _control_groups("cpu", root):
        for names in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:
            with suppress(OSError, ValueError):  # "max" is no number, and no limit
                words = " ".join((group / name).read_text() for name in names)
                quota, period = map(int, words.split())
                if quota > 0:
                    quotas.append(math.ceil(quota / period))
    return min(quotas)


def memory_limit(root: Path = Path("/")) -> float:
    """Return the bytes of memory that the computer, or the control group, has."""
    limits = [math.inf]
    with suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for group in _control_groups("memory", root):
        for name in "memory.max", "memory.limit_in_bytes":
            with suppress(OSError, ValueError):
                limits.append(int((group / name).read_text()))
    return min(limits)


def _control_groups(controller: str, root: Path) -> Iterator[Path]:
    """Yield this process's groups and all above them, since each one's limit binds."""
    mount = root / "sys/fs/cgroup"
    yield from (mount, mount / controller)
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            # Version 2 has one tree, and names no controllers.
            if not controllers or controller in controllers.split(","):
                tree = mount / controller if controllers else mount
                group = Path(name.lstrip("/"))
                yield from (tree / folder for folder in (group, *group.parents))
