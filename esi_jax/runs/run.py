"""A trained network."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax

from esi_jax.head import Head
from esi_jax.losses import Loss
from esi_jax.models import Network
from esi_jax.models.base import Variables
from esi_jax.runs.estimator import Estimator

if TYPE_CHECKING:
    import pandas as pd


class Clock(NamedTuple):
    """A run's training samples: their time axis, and the highest SNR among them if it is known.

    `start` is set when they came from a recording. With `has_free_gain` the loss left the size of
    the estimate open, and `localize` fits it under each recording's own noise. Runs from before
    format 3 keep the size that they had.
    """

    sfreq: float
    n_times: int
    start: float | None
    top_snr_db: float | None = None
    has_free_gain: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """A trained network, from `train` or `load_run`. It is a `method=` anywhere.

    Attributes:
        variables: Flax's variables at the lowest validation loss: `params`, and any others.
        head: The only one that it works on; `None` for a network that serves any head.
        clock: Likewise, the rate and the length of its samples.
        folder: Where it is stored, if it is.
        outcome: That folder's `outcome.json`, once the run is finished.
        seed: Of its training.

    Example:
        >>> head = esi_jax.make_head(n_sources=100)
        >>> network = esi_jax.models.CNN1D(filters=8)
        >>> run = esi_jax.train(network, head=head, simulator="erp", steps=20, progress=False)
        >>> run
        <Run | CNN1D, 3,360 weights, 20 steps, 64 channels, 100 sources>
    """

    estimator: Estimator
    variables: Variables
    head: Head | None = None
    clock: Clock | None = None
    rows: Sequence[Mapping[str, float]] = ()
    folder: Path | None = None
    outcome: Mapping[str, Any] = field(default_factory=dict)
    seed: int | None = None

    @classmethod
    def of(
        cls,
        estimator: Estimator,
        variables: Variables,
        head: Head,
        clock: Clock,
        rows: Any,
        **rest: Any,
    ) -> "Run":
        """With the head and the clock that it was trained on, unless it serves any head."""
        if estimator.network.any_head:
            return cls(estimator, variables, rows=rows, **rest)
        return cls(estimator, variables, head, clock, rows, **rest)

    @property
    def network(self) -> Network:
        return self.estimator.network

    @property
    def loss(self) -> Loss:
        return self.estimator.loss

    @property
    def params(self) -> Any:
        """The learned weights."""
        return self.variables["params"]

    @property
    def history(self) -> "pd.DataFrame":
        """`step`, the mean `loss` since the row before, and at times `validation_loss`."""
        import pandas as pd  # slow to import, and localising has no use for it

        return pd.DataFrame(list(self.rows), columns=["step", "loss", "validation_loss"])

    def __repr__(self) -> str:
        weights = sum(leaf.size for leaf in jax.tree.leaves(self.params))
        head = self.head and f"{self.head.n_channels} channels, {self.head.n_sources} sources"
        steps = f", {self.rows[-1]['step']} steps" if self.rows else ""
        name = type(self.network).__name__
        return f"<Run | {name}, {weights:,} weights{steps}, {head or 'any head'}>"
