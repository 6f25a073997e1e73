"""Estimate all of a head's channels from those that a recording has, through the lead field."""

import numpy as np
from jaxtyping import Float

from esi_jax.head.model import TYPICAL_NOISE, WhitenedHead

LEAST_SHARE = 0.25  # of a head's channels, from which the others are estimated


def fill_in(
    lead_field: Float[np.ndarray, "channels columns"],
    seen: Float[np.ndarray, "rows channels"],
    noise_share: float,
    floor: float = 1e-6,
) -> Float[np.ndarray, "channels rows"]:
    """The matrix that gives the expected channels x from `seen @ x`.

    x is taken to be activity of all sources plus white noise, with a variance of 1 together. What
    is seen passes unchanged, except in directions where its variance would be under `floor`.
    """
    brain = lead_field @ lead_field.T
    prior = (1 - noise_share) * brain / np.diag(brain).mean() + noise_share * np.eye(len(brain))
    variances, directions = np.linalg.eigh(seen @ prior @ seen.T)
    return prior @ seen.T @ (directions / np.maximum(variances, floor)) @ directions.T


def onto_head(
    head: WhitenedHead,
    rows: list[int],
    whitener: Float[np.ndarray, "rank rows"],
    noise_share: float,
    size: float = 1.0,
    floor: float = 1e-6,
) -> Float[np.ndarray, "channels rows"]:
    """`fill_in`, from data on these of a head's channels to all of them behind its whitener.

    Args:
        whitener: Of the data: it holds their reference and projectors, and sets what `floor` means.
        size: The root mean square of the result, which the prior is scaled to.
    """
    typical = np.array([TYPICAL_NOISE[kind] for kind in head.model.channel_types])
    unwhitener = typical[:, None] * np.linalg.pinv(head.whitener * typical, 1e-8)
    fields = head.whitener @ head.model.gain.reshape(len(typical), -1)
    return size * fill_in(fields, size * whitener @ unwhitener[rows], noise_share, floor) @ whitener
