"""A trained network."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict

from esi_jax.head import Head
from esi_jax.losses import Loss
from esi_jax.models import Network
from esi_jax.models.base import Variables
from esi_jax.runs.estimator import Estimator
from esi_jax.support.compiling import exact
from esi_jax.support.errors import require
from esi_jax.support.estimates import scaled, sources_of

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
        orientation: `free` if it was trained on free orientations, and else `fixed`.
        inherited: The layers whose first weights came from `init_from`.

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
    orientation: str = "fixed"
    inherited: tuple[str, ...] = ()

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
        rest["orientation"] = "free" if head.n_orientations > 1 else "fixed"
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
        """A row for each line of `history.jsonl`: `step`, `loss`, `validation_loss` and more."""
        import pandas as pd  # slow to import, and localising has no use for it

        names = ["step", "loss", "validation_loss", *(name for row in self.rows for name in row)]
        return pd.DataFrame(list(self.rows), columns=list(dict.fromkeys(names)))

    @property
    def layers(self) -> "pd.DataFrame":
        """Each `layer` with weights: their `shapes`, their count, and one sample's `output`."""
        import pandas as pd

        outputs = self._layer_outputs()
        layers: dict[tuple[str, ...], dict[str, Any]] = defaultdict(dict)
        for path, weights in flatten_dict(self.params).items():
            for number, leaf in enumerate(leaves := jax.tree.leaves(weights)):  # it may be boxed
                layers[path[:-1]][str(path[-1]) + f"[{number}]" * (len(leaves) > 1)] = leaf.shape
        order = {path: number for number, path in enumerate(outputs)}
        return pd.DataFrame(
            {
                "layer": "/".join(map(str, path)) or type(self.network).__name__,
                "shapes": ", ".join(f"{name} {_sizes(x)}" for name, x in layers[path].items()),
                "weights": sum(map(math.prod, layers[path].values())),
                "output": outputs.get(path, ""),
            }
            for path in sorted(layers, key=lambda path: order.get(path, len(order)))
        )

    def _layer_outputs(self) -> dict[tuple[str, ...], str]:
        """In the order in which they are computed. They are known only on a run's own head."""
        outputs: dict[tuple[str, ...], str] = {}

        def note(call: Any, arguments: Any, keywords: Any, context: Any) -> Any:
            output = call(*arguments, **keywords)
            if context.method_name == "__call__" and hasattr(output, "shape"):
                outputs[context.module.path] = _sizes(output.shape)
            return output

        if self.head and self.clock:
            with nn.intercept_methods(note):
                self.estimator.variable_shapes(self.head.bare(), self.clock.n_times)
        return outputs

    def predict(self, sensors: Any, head: Head | None = None, whole: bool = False) -> Any:
        """The sources of simulated or whitened data. For recordings, use `esi_jax.localize`.

        Args:
            sensors: A `Sample` from `draw`, or (batch ×) channels × times with noise of variance 1.
            head: For a network that serves any head.
            whole: Return all of the network's output, with any `spread` and `intensity`.

        Returns:
            (Batch ×) sources × times, in the units of `Sample.sources`.
        """
        require(self.head or head, f"{type(self.network).__name__} serves any head; give head=")
        require(not (self.head and head), "this run works on its own head alone; leave out head=")
        head, level = cast(Head, self.head or head), getattr(sensors, "noise_level", 1.0)
        level, data = jnp.asarray(level)[..., None, None], getattr(sensors, "sensors", sensors)
        require(
            np.ndim(data) in (2, 3) and np.shape(data)[-2] == head.n_channels,
            f"predict takes (batch ×) {head.n_channels} channels × times, got {np.shape(data)}",
        )
        top_snr_db = self.clock.top_snr_db if self.clock else None
        solver = self.estimator.solver(
            self.variables, self.estimator.seen(head).as_known(), top_snr_db=top_snr_db
        )
        batch = (jnp.asarray(data) / level).reshape(-1, *np.shape(data)[-2:])
        output = _each(solver, batch)
        output = scaled(jax.tree.map(lambda x: x if np.ndim(data) == 3 else x[0], output), level)
        return output if whole else sources_of(output)

    def __repr__(self) -> str:
        weights = sum(leaf.size for leaf in jax.tree.leaves(self.params))
        head = self.head and f"{self.head.n_channels} channels, {self.head.n_sources} sources"
        steps = f", {self.rows[-1]['step']} steps" if self.rows else ""
        name = type(self.network).__name__
        return f"<Run | {name}, {weights:,} weights{steps}, {head or 'any head'}>"


@jax.jit
@exact
def _each(solver: Any, batch: jax.Array) -> Any:
    return jax.lax.map(solver, batch)


def _sizes(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape)) or "1"
