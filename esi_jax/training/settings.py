"""The `train` section of a config, and the counts that a short run lowers."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from esi_jax.metrics.registry import MetricLike, listed_metrics
from esi_jax.support.errors import require, require_choice, require_count, require_number

MOST_SAMPLES = 2**31 - 1  # a sample is drawn from its index, which has 32 bits
MOST_SCORED = 10**7
FEWEST_SCORED, SEEN_FOR_EACH_SCORED = 4, 8


@dataclass(frozen=True)
class Settings:
    """`esi_jax.train` describes each of these."""

    steps: int = 2000
    batch_size: int = 32
    dataset_size: int | None = None
    instants: int | None = None
    channel_dropout: float = 0.0
    noise_level_error: float = 0.0
    validate_every: int = 200
    validation_samples: int = 128
    patience: int | None = None
    checkpoint_every: int | None = None
    test_samples: int = 200
    precision: str = "float32"
    steps_per_dispatch: int | None = None
    validation_metrics: Sequence[MetricLike] = ("rmse", "le")
    ema: float | None = None
    profile: bool = False
    checkpoint_seconds: float | None = 120

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "validation_metrics", tuple(listed_metrics(self.validation_metrics))
        )
        require_choice("train.precision", self.precision, ["float32", "bfloat16"])
        require(
            isinstance(self.profile, bool), f"train.profile is true or false, got {self.profile!r}"
        )
        require_number("train.channel_dropout", self.channel_dropout, 0, 0.9)
        require_number("train.noise_level_error", self.noise_level_error, 0, 100)
        for name, most in (("ema", 0.999999), ("checkpoint_seconds", float("inf"))):
            if (value := getattr(self, name)) is not None:
                require_number(f"train.{name}", value, 0, most)
        for name in ("steps", "batch_size", "validate_every"):
            require_count(f"train.{name}", getattr(self, name), 1, MOST_SAMPLES)
        for name in ("validation_samples", "test_samples"):
            require_count(f"train.{name}", getattr(self, name), 1, MOST_SCORED)
        optional = (
            "dataset_size",
            "instants",
            "patience",
            "checkpoint_every",
            "steps_per_dispatch",
        )
        for name in optional:
            if (value := getattr(self, name)) is not None:
                require_count(f"train.{name}", value, 1, MOST_SAMPLES)
        require(
            self.steps * self.batch_size <= MOST_SAMPLES,
            f"train.steps={self.steps} of train.batch_size={self.batch_size} need more than the "
            f"{MOST_SAMPLES:,} samples that a seed has; lower either",
        )


def scaled_to_run(
    settings: Settings, chosen: Collection[str], stored: Mapping[str, Any]
) -> dict[str, int]:
    """Return the counts that are lowered for a trial, whose scoring would outlast its training.

    A trial is a run whose `train.steps` the user has `chosen`. Counts that they have chosen too
    stay, as do those that a `stored` run began with.
    """
    most = max(settings.steps * settings.batch_size // SEEN_FOR_EACH_SCORED, FEWEST_SCORED)
    return {
        key: most
        for key in ("validation_samples", "test_samples")
        if "train.steps" in chosen and f"train.{key}" not in chosen
        if most < getattr(settings, key) != stored.get(key)
    }
