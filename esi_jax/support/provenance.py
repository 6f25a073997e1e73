"""What made a folder: versions, the git commit of the user's code, and the device."""

import functools
import platform
import subprocess
import sys
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from esi_jax.support.files import content_hash, fingerprint

PACKAGE = Path(__file__).parents[1]
LIBRARIES = (
    "esi-jax",
    "jax",
    "jaxlib",
    "flax",
    "optax",
    "orbax-checkpoint",
    "mne",
    "numpy",
    "scipy",
)


def made_by() -> dict[str, Any]:
    import jax

    device = {"platform": jax.default_backend(), "kind": jax.devices()[0].device_kind}
    return {
        "versions": versions(),
        "source": source_hash(),
        "git": _users_commit(),
        "device": device | {"count": jax.device_count(), "machine": platform.machine()},
    }


@functools.cache
def versions() -> dict[str, str]:
    return {name: version(name) for name in LIBRARIES} | {"python": platform.python_version()}


@functools.cache
def source_hash() -> str:
    """Of this package's code and weights, which an edited checkout changes under one version."""
    files = sorted(file for ending in ("*.py", "*.npz") for file in PACKAGE.rglob(ending))
    return fingerprint(*map(content_hash, files))


def _users_commit() -> dict[str, Any] | None:
    """Of the repository that holds the running script or, failing that, the present folder."""
    script = Path(getattr(sys.modules.get("__main__"), "__file__", None) or PACKAGE).absolute()
    is_installed = any(
        script.is_relative_to(x) for x in (sys.prefix, sys.base_prefix, str(PACKAGE))
    )
    for folder in [Path.cwd()] if is_installed else [script.parent, Path.cwd()]:
        with suppress(OSError, subprocess.SubprocessError):
            commit = _git(folder, "rev-parse", "HEAD")
            edits = _git(folder, "status", "--porcelain", "--untracked-files=no")
            return {"commit": commit, "uncommitted_changes": bool(edits)}
    return None


def _git(folder: Path, *arguments: str) -> str:
    command = ["git", "--no-optional-locks", "-c", "core.fsmonitor=false", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, check=True, timeout=10)
    return done.stdout.decode(errors="replace").strip()
