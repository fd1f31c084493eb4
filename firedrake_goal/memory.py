"""Refuse work that cannot fit in memory, before any of it is done."""

from __future__ import annotations

from pathlib import Path

import psutil

from .errors import ModelError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _capacity() -> int:
    # Total and not free memory, so that all ranks of a machine decide alike.
    limits = [psutil.virtual_memory().total]
    for path in map(Path, _CONTAINER_LIMITS):
        if path.exists() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise a `ModelError` if `size` bytes exceed this machine's memory."""
    capacity = _capacity()
    if size > capacity:
        raise ModelError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{capacity / 1e9:,.1f} GB. {remedy}"
        )
