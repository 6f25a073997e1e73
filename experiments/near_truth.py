"""The localisation error as Reynaud et al.'s published code takes it, for reynaud_search.yaml."""

import jax.numpy as jnp

from esi_jax.metrics import Case
from esi_jax.metrics.common import Scalar


def le_within_two_hops(case: Case) -> Scalar:
    """From each true centre to the estimate's largest value among its neighbours and theirs."""
    head, centres = case.head, case.sample.centres
    near = head.neighbours[head.neighbours[centres]].reshape(len(centres), -1)
    times = jnp.abs(case.sample.sources[centres]).argmax(1)
    peaks = jnp.abs(case.estimate[near, times[:, None]]).argmax(1)
    gaps = head.positions[near[jnp.arange(len(centres)), peaks]] - head.positions[centres]
    return jnp.linalg.norm(gaps, axis=1).mean(where=case.sample.active)
