"""Keep a traced program on disk. JAX caches compiled code, but traces again in every process."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import export

from esi_jax.patches.posterior import Posterior
from esi_jax.support.cache import cached_arrays
from esi_jax.support.compiling import jit_for_one_use
from esi_jax.support.files import fingerprint
from esi_jax.support.provenance import source_hash

export.register_namedtuple_serialization(Posterior, serialized_name="esi_jax.Posterior")


def call_once(function: Callable[..., Any], description: str, *arguments: Any) -> Any:
    """`function(*arguments)`, traced only if no earlier process has done so for these shapes.

    The function must consist of this package's code, and `description` hold all it closes over.
    """
    leaves, tree = jax.tree.flatten(arguments)
    shapes = [f"{place}{jax.typeof(leaf)}" for place, leaf in jax.tree.leaves_with_path(arguments)]
    setting = (jax.__version__, jax.default_backend(), jax.config.read("jax_enable_x64"))
    key = fingerprint(description, *shapes, *setting, source_hash())

    def trace() -> dict[str, np.ndarray]:
        flat = jax.jit(lambda *given: function(*jax.tree.unflatten(tree, given)))
        return {"program": np.frombuffer(export.export(flat)(*leaves).serialize(), np.uint8)}

    return _compiled(cached_arrays(f"traced-{key}", trace)["program"].tobytes())(*leaves)


@functools.lru_cache(maxsize=4)  # the recordings of a study mostly share their shapes
def _compiled(program: bytes) -> Callable[..., Any]:
    return jit_for_one_use(export.deserialize(bytearray(program)).call)
