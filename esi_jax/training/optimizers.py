"""Optimisers from optax, under one schedule."""

from dataclasses import dataclass
from typing import Any

import jax
import optax

from esi_jax.support.errors import require, require_choice, require_number


def muon(learning_rate: optax.Schedule) -> optax.GradientTransformation:
    """Orthogonalised momentum (Jordan et al. 2024) for kernels, and Adam for all else.

    A convolution's kernel counts as the matrix (taps × inputs) × outputs. Updates have an RMS of
    0.2, about as Adam's do, so that one rate serves both.
    """

    def as_matrix(weights: Any) -> Any:
        if weights.ndim < 2:
            return None
        return optax.contrib.MuonDimensionNumbers(tuple(range(weights.ndim - 1)), weights.ndim - 1)

    return optax.contrib.muon(
        learning_rate,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=lambda params: jax.tree.map(as_matrix, params),
    )


ALGORITHMS = {"adam": optax.adam, "sgd": optax.sgd, "muon": muon}


@dataclass(frozen=True)
class Optimizer:
    """Adam, SGD or Muon with a linear warm-up, a hold and a linear cool-down (DST-CedNet, §III-A).

    Attributes:
        learning_rate: During the hold.
        warm_up: The share of the steps over which it rises.
        cool_down: The share of the steps over which it falls.
        clip_norm: The largest global gradient norm, or `None`.
    """

    algorithm: str = "adam"
    learning_rate: float = 1e-3
    warm_up: float = 0
    cool_down: float = 0
    clip_norm: float | None = None

    def __post_init__(self) -> None:
        require_choice("optimizer.algorithm", self.algorithm, ALGORITHMS)
        for name in ("learning_rate", "warm_up", "cool_down"):
            require_number(f"optimizer.{name}", getattr(self, name))
        require(
            self.warm_up + self.cool_down <= 1,
            "optimizer.warm_up and optimizer.cool_down are shares of the run, and exceed it",
        )
        if self.clip_norm is not None:
            require_number("optimizer.clip_norm", self.clip_norm, 1e-12)

    def schedule(self, steps: int) -> optax.Schedule:
        rising, falling = int(self.warm_up * steps), int(self.cool_down * steps)
        peak = self.learning_rate
        # The ends are one step short of zero, so that no step is wasted.
        up = optax.linear_schedule(peak / (rising + 1), peak, max(rising, 1))
        down = optax.linear_schedule(peak, 0, max(falling, 1))
        return optax.join_schedules([up, down], [steps - falling])

    def build(self, steps: int) -> optax.GradientTransformation:
        clip = optax.clip_by_global_norm(self.clip_norm) if self.clip_norm else optax.identity()
        return optax.chain(clip, ALGORITHMS[self.algorithm](self.schedule(steps)))
