"""Keep a traced program on disk. JAX caches compiled code, but traces again in every process."""

import functools
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
from jax import export

from esi_jax.compiling import jit_for_one_use
from esi_jax.files import cache_folder, fingerprint, replacing
from esi_jax.patches.posterior import Posterior

export.register_namedtuple_serialization(Posterior, serialized_name="esi_jax.Posterior")


def call_once(function: Callable[..., Any], description: str, *arguments: Any) -> Any:
    """`function(*arguments)`, traced only if no earlier process has done so for these shapes.

    The function must consist of this package's code, and `description` hold all it closes over.
    """
    leaves, tree = jax.tree.flatten(arguments)
    shapes = [f"{place}{jax.typeof(leaf)}" for place, leaf in jax.tree.leaves_with_path(arguments)]
    setting = (jax.__version__, jax.default_backend(), jax.config.read("jax_enable_x64"))
    key = fingerprint(description, *shapes, *setting, _code())
    path = cache_folder() / "traced" / key
    try:
        program = export.deserialize(bytearray(path.read_bytes()))
    except Exception:  # absent or damaged, and either way made again
        flat = jax.jit(lambda *given: function(*jax.tree.unflatten(tree, given)))
        program = export.export(flat)(*leaves)
        with suppress(OSError):
            path.parent.mkdir(exist_ok=True)
            with replacing(path) as scratch:
                scratch.write_bytes(program.serialize())
    return jit_for_one_use(program.call)(*leaves)


@functools.cache
def _code() -> str:
    files = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return fingerprint(*(file.read_text(encoding="utf-8") for file in files))
