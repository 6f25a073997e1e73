"""What every network has in common."""

from typing import Any, ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from esi_jax.head import Head

Sensors = Float[Array, "batch channels times"]
Sources = Float[Array, "batch sources times_out"]
Variables = dict[str, Any]

# Flax's default of 0.99 lags so far behind that short runs validate with stale statistics.
MOMENTUM = 0.9


class Network(nn.Module):
    """`(sensors, head, train) -> sources`, for recordings of any length.

    It may return a named tuple with `sources` and more; `docs/extending.md` has the contract.

    Sizes come from the head, so a config holds only the architecture. Sensors arrive scaled to
    a root mean square of 1.

    Attributes:
        output: What the network returns, and so which losses suit it: `sources`, `logits` of
            being active, or a `posterior` over patches.
        is_recurrent: It loops over time, which bears on the form that suits a device.
        transposes: It has transposed convolutions, which bears on that too.
        any_head: No weight depends on the head. Sensors then arrive with unit noise instead.
        inverts_covariances: It cannot be trained in bfloat16.
        searches_dipoles: Where the folds are not the person's own, it and its loss get a head of
            free dipoles, followed by sites deep in the brain and outside it.
    """

    output: ClassVar[str] = "sources"
    is_recurrent: ClassVar[bool] = False
    transposes: ClassVar[bool] = False
    any_head: ClassVar[bool] = False
    inverts_covariances: ClassVar[bool] = False
    searches_dipoles: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, list):  # a module must be hashable to be compiled
                object.__setattr__(self, name, tuple(value))
        self.check()
        super().__post_init__()

    @nn.nowrap
    def check(self) -> None:
        """Refuse impossible settings."""

    @nn.nowrap
    def context(self) -> int:
        """Samples at each end of the input that get no output of their own."""
        return 0

    @nn.nowrap
    def prepare(self, head: Head) -> Any:
        """Return what `__call__` gets in the head's place: a tree of arrays, made in JAX.

        It is called inside each training step, and once for each head that a trained run meets.
        """
        return head

    def __call__(self, sensors: Sensors, head: Head, train: bool) -> Any:
        raise NotImplementedError

    @nn.nowrap
    def drop(self, x: Float[Array, "*shape"], rate: int | float) -> Float[Array, "*shape"]:
        """Dropout whenever there is a key for it: in training, and in Monte Carlo prediction."""
        return nn.Dropout(rate, deterministic=not self.has_rng("dropout"))(x)


def root_mean_square(
    sensors: Sensors, axis: int | tuple[int, ...] = (1, 2)
) -> Float[Array, "batch 1 _"]:
    """Kept above zero, so that silence can be divided by it."""
    return jnp.sqrt((sensors**2).mean(axis, keepdims=True) + 1e-30)


def balancing_filter(head: Head, floor: int | float) -> Float[Array, "channels channels"]:
    """A fixed spatial filter that evens out the lead field's strong and weak components.

    A few smooth patterns carry most of the power, while the weak ones tell neighbours apart.
    Components whose power is below `floor` times the mean are damped as noise.
    """
    covariance = head.project(head.lead_field.T)
    power, patterns = jnp.linalg.eigh(covariance / jnp.diag(covariance).mean())
    gains = jnp.sqrt(jnp.maximum(power, 0)) / (power + floor)
    return (patterns * gains) @ patterns.T
