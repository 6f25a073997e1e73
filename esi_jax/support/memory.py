"""Refuse work that cannot fit in memory, before any is taken."""

import os
from contextlib import suppress
from pathlib import Path

import jax

from esi_jax.support.errors import require, require_number

DEFAULT_MAX_GB = 8.0
_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def allowed_bytes(max_gb: float | None) -> float:
    limit = DEFAULT_MAX_GB if max_gb is None else max_gb
    require_number("max_gb", limit)
    return limit * 1e9


def require_memory(n_bytes: float, max_gb: float | None, what: str, remedy: str) -> None:
    limit = allowed_bytes(max_gb)
    require(
        n_bytes <= limit,
        f"{what} needs {n_bytes / 1e9:.3g} GB, above max_gb={limit / 1e9:g}; {remedy}, or raise "
        "max_gb",
    )


def require_room(
    n_bytes: float, max_gb: float | None, what: str, remedy: str, on_device: bool = True
) -> None:
    """For simulations, which may fill their device unless `max_gb` is given."""
    room = _device_bytes() if on_device else _host_bytes()
    require(
        n_bytes <= room,
        f"{what} needs {n_bytes / 1e9:.3g} GB or more, and there are {room / 1e9:.3g}; {remedy}",
    )
    if max_gb is not None:
        require_memory(n_bytes, max_gb, what, remedy)


def room_bytes(max_gb: float | None) -> float:
    """Return the most that `require_room` lets onto the device."""
    return min(_device_bytes(), float("inf") if max_gb is None else allowed_bytes(max_gb))


def _device_bytes() -> float:
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or _host_bytes()


def _host_bytes() -> float:
    """The machine's memory, or a container's or a cluster job's share of it."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            own = _GROUPS / ("memory" if controllers else "") / path.lstrip("/")  # version 1, or 2
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for group in (own, *own.parents):
                with suppress(OSError, ValueError):  # most groups say "max"
                    limits.append(int((group / name).read_text()))
    return min(limits)
