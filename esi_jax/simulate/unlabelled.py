"""A user's own recordings in a simulator's place. Their sources are not known."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from esi_jax.head import Head
from esi_jax.simulate.noise import Clips
from esi_jax.simulate.simulator import Sample
from esi_jax.support.errors import require, require_count, require_number
from esi_jax.support.specs import DERIVED


@dataclass(frozen=True, eq=False)
class Unlabelled:
    """Clips of recordings, behind the head's whitener and with noise of variance 1.

    A sample's `sensors` and `clean` are both the clip. Its `sources` are zero and none of its rows
    is `active`, so it suits a loss on the sensors, such as `Relative(source_weight=0)`.

    Attributes:
        recordings: MNE `Raw`, `Epochs` or `Evoked`, their files, or a list of them.
        n_times: Samples in a clip.
        sfreq: The rate that they are brought to, in Hz.
        held_out: The share of the data, at their end, that is kept for validation and tests.
    """

    recordings: Any = None
    n_times: int = 40
    sfreq: int | float = 200
    held_out: int | float = 0.2
    clips: Clips | None = field(default=None, metadata=DERIVED)
    unseen: Any = field(default=None, metadata=DERIVED)

    def __post_init__(self) -> None:
        require_count("simulator.n_times", self.n_times)
        require_number("simulator.sfreq", self.sfreq, 1e-3)
        require_number("simulator.held_out", self.held_out, 0.01, 0.9)

    def with_clips(self, clips: Clips) -> "Unlabelled":
        """Return a copy that draws the clips for training, and whose `unseen` draws the others."""
        first = clips.starts[int((1 - self.held_out) * len(clips.starts))]
        parts = (
            clips.starts[clips.starts + self.n_times <= first],
            clips.starts[clips.starts >= first],
        )
        require(
            len(parts[0]),
            f"the recordings are too short to train on clips of {self.n_times} samples and to hold "
            "others out; give more data, or lower simulator.n_times",
        )
        training, held_out = (replace(self, clips=clips._replace(starts=x)) for x in parts)
        return replace(training, unseen=held_out)

    def __call__(self, key: PRNGKeyArray, head: Head) -> Sample:
        require(self.clips, "recordings are read by draw, train and evaluate, on make_head's head")
        assert self.clips is not None
        start = jax.random.choice(key, self.clips.starts)
        clip = jax.lax.dynamic_slice_in_dim(self.clips.data, start, self.n_times, axis=1)
        sources = jnp.zeros((head.n_columns, self.n_times))
        no_row = (jnp.zeros(1, int), jnp.zeros((1, 3)), jnp.zeros(1, bool))
        return Sample(clip, clip, sources, *no_row, jnp.ones(()), jnp.zeros(1, int))
