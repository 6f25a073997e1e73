"""Data parallelism: a batch is split over every device of every host, and all else is copied."""

import os
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from esi_jax.support.errors import InputError, one_line, require
from esi_jax.support.trees import with_keys_as_data, with_keys_like

AXIS = "batch"
SCORING_TIMEOUT_S = 6 * 3600  # the other hosts wait to exit while the first scores the run


def join_hosts(
    join: bool = False,
    coordinator: str | None = None,
    count: int | None = None,
    index: int | None = None,
) -> None:
    """Connect to the other hosts. `join` is enough under Slurm, Open MPI or on a TPU pod."""
    given = [value is not None for value in (coordinator, count, index)]
    if not (join or any(given)) or jax.distributed.is_initialized():
        return
    remedy = (
        "outside Slurm, Open MPI and TPU pods, set hosts.coordinator=ADDRESS:PORT, hosts.count "
        "and hosts.index"
    )
    require(join or all(given), f"some of the hosts' settings are missing; {remedy}")
    # XLA would share its tuning among the hosts, and so wait for any that has the program cached.
    if "xla_gpu_shard_autotuning" not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{flags} --xla_gpu_shard_autotuning=false".strip()
    try:
        jax.distributed.initialize(
            coordinator, count, index, shutdown_timeout_seconds=SCORING_TIMEOUT_S
        )
    except (ValueError, TypeError) as error:
        raise InputError(f"cannot join the other hosts ({one_line(error)}); {remedy}") from error


def is_first_host() -> bool:
    return jax.process_index() == 0


def data_mesh(batch_size: int) -> Mesh | None:
    """All devices in a row, or `None` for a single one."""
    count = jax.device_count()
    require(
        batch_size % count == 0,
        f"train.batch_size={batch_size} cannot be shared evenly by {count} devices; "
        f"make it a multiple of {count}",
    )
    return Mesh(np.array(jax.devices()), (AXIS,)) if count > 1 else None


def to_devices(tree: Any, mesh: Mesh | None) -> Any:
    """A copy on every device, of values that every host has."""
    if mesh is None:
        return jax.device_put(to_host(tree))
    everywhere = NamedSharding(mesh, PartitionSpec())
    plain = to_host(with_keys_as_data(tree))
    spread = jax.tree.map(
        lambda x: jax.make_array_from_process_local_data(everywhere, x, x.shape), plain
    )
    return with_keys_like(spread, tree)


def to_host(tree: Any) -> Any:
    """A copy in NumPy arrays, which outlives the buffers that a step reuses."""
    return with_keys_like(jax.tree.map(np.array, with_keys_as_data(tree)), tree)


def from_first_host(tree: Any) -> Any:
    if jax.process_count() == 1:
        return tree
    return with_keys_like(multihost_utils.broadcast_one_to_all(with_keys_as_data(tree)), tree)


def largest_on_any_host(value: int) -> int:
    if jax.process_count() == 1:
        return value
    return int(multihost_utils.process_allgather(np.int32(value)).max())
