"""Simulate a batch, and bring it into the units and the length that the network takes."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Int, PRNGKeyArray

from esi_jax.head import Head
from esi_jax.models.base import Sensors, root_mean_square
from esi_jax.runs.estimator import Estimator
from esi_jax.simulate import Sample, Stream, draw_batch
from esi_jax.simulate.simulator import draw_from_set, for_stream
from esi_jax.support.compiling import exact
from esi_jax.training import windows
from esi_jax.training.settings import Settings


class Task(NamedTuple):
    """A head, and a simulator prepared for it. Steps take turns; the first task validates."""

    head: Head
    simulator: Any


class Batch(NamedTuple):
    """The network's input, the truth in the same units, and the head behind both."""

    sensors: Sensors
    sample: Sample
    head: Head


@dataclass(frozen=True, eq=False)
class Batches:
    """The numbered batches of one seed. With a `mesh`, each device simulates its share of one."""

    estimator: Estimator
    settings: Settings
    seed: Any
    mesh: Mesh | None = None

    @exact
    def draw(self, task: Task, stream: Stream, number: Int[Array, ""], key: PRNGKeyArray) -> Batch:
        """Return that batch of a stream. `key` drops channels, misstates the noise and crops."""
        settings, (head, simulator) = self.settings, task
        mask_key, level_key, crop_key = jax.random.split(key, 3)
        if settings.channel_dropout:
            lots = jax.random.uniform(mask_key, (head.n_channels + 1,))
            kept = lots[1:] >= lots[0] * settings.channel_dropout
            head = head.filtered(jnp.diag(kept.astype(float)))
        simulator, instants = for_stream(simulator, stream), settings.instants or simulator.n_times
        is_cropped = instants < simulator.n_times
        quiet = windows.without_white_noise(simulator) if is_cropped else None
        sample = self._samples(Task(head, quiet or simulator), stream, number)
        owed = windows.owed_noise(sample) if quiet else None

        scale = sample.noise_level[:, None, None]
        if settings.noise_level_error:
            scale *= (1 + settings.noise_level_error) ** jax.random.normal(level_key, scale.shape)
        sizes = (
            sample.sensors if owed is None else jnp.hypot(root_mean_square(sample.sensors), owed)
        )
        scale *= self.estimator.scale(sizes / scale)
        if is_cropped:
            context = self.estimator.network.context()
            sensors, sample = windows.crop(crop_key, sample, instants, context, owed)
        else:
            sensors = self.estimator.padded(sample.sensors)
        sample = sample._replace(
            sensors=sample.sensors / scale,
            clean=sample.clean / scale,
            sources=sample.sources / scale,
        )
        return Batch(sensors / scale, sample, self.estimator.seen(head))

    def _samples(self, task: Task, stream: Stream, number: Int[Array, ""]) -> Sample:
        size, set_size = self.settings.batch_size, self.settings.dataset_size
        draw: Any = functools.partial(draw_batch, task.simulator)
        if set_size and stream == Stream.TRAIN:
            draw = functools.partial(draw_from_set, task.simulator, set_size)
        if self.mesh:
            whole, split = PartitionSpec(), PartitionSpec(self.mesh.axis_names)
            specs: Any = {"in_specs": (whole, split, whole), "out_specs": split}
            draw = jax.shard_map(draw, mesh=self.mesh, check_vma=False, **specs)
        return draw(stream.key(self.seed), number * size + jnp.arange(size), task.head)
