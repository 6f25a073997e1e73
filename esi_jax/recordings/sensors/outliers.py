"""Find channels that carry what neither their neighbours nor any source can explain."""

import numpy as np
from jaxtyping import Float
from scipy.linalg import null_space

from esi_jax.head.model import HeadModel
from esi_jax.support import streaming

OUTLIER_POWER = 25.0  # times the median channel's, beside which one is suspect
RIVAL_SHARE = 0.9  # of what the best source explains, which a suspect must reach
NOISE_SHARES = 10.0 ** np.arange(-4, 2)
MOMENT = 9  # samples
MOST_SOURCES, MOST_SHARE, FEWEST_CHANNELS = 3000, 0.15, 12


def outliers(
    model: HeadModel,
    data: streaming.Long,
    mask: streaming.Mask,
    removed: Float[np.ndarray, "channels patterns"],
) -> list[str]:
    """The worst first. `removed` holds what a reference or a projector may have taken out."""
    samples, scatter = np.flatnonzero(mask), streaming.scatter(data, mask)
    types, found = np.array(model.channel_types), []
    fields = model.gain[:, :: model.gain.shape[1] // MOST_SOURCES + 1].reshape(len(types), -1)
    for kind in dict.fromkeys(model.channel_types):
        rows = np.flatnonzero(types == kind)
        parts = [(scatter[np.ix_(rows, rows)], len(samples))]
        if len(rows) < FEWEST_CHANNELS or not parts[0][0].any():
            continue
        # A brief artefact is lost in the whole window's power, so its loudest moment is tried too.
        if len(samples) > 2 * MOMENT:
            spreads = [block[rows].var(0) for block in streaming.blocks(data, mask)]
            loudest = int(np.concatenate(spreads).argmax())
            around = samples[max(loudest - MOMENT // 2, 0) : loudest + MOMENT // 2 + 1]
            moment = data[:, around][rows]
            parts.append((moment @ moment.T, len(around)))
        for part, n_times in parts:
            worst = _one_type(fields[rows], part, removed[rows], n_times)
            found += [model.channel_names[row] for row in rows[worst]]
    return list(dict.fromkeys(found))


def _one_type(
    fields: Float[np.ndarray, "channels sources"],
    scatter: Float[np.ndarray, "channels channels"],
    removed: Float[np.ndarray, "channels patterns"],
    n_times: int,
) -> list[int]:
    """Predict each channel from the others, as if every source were active at random.

    With precision P, a channel's squared error over its expected one is (Px)ᵢ² / Pᵢᵢ. The same
    statistic for a source's field in the channel's place says how well that source does instead.
    """
    identity, found = np.eye(len(fields)), list[int]()
    # Few samples give a noisy power, whose largest value stands far above the median by chance.
    threshold = OUTLIER_POWER * (1 + 4 / np.sqrt(n_times))
    brain = fields @ fields.T / (fields**2).sum(1).mean()
    precision, _ = _precision(brain, scatter, removed, NOISE_SHARES)
    while len(found) < MOST_SHARE * len(fields):
        worst = int(_explained(identity, precision, scatter).argmax())
        gone = np.c_[removed, identity[:, found]]
        # The suspect has no say in the noise level, which it would raise to hide behind.
        without, share = _precision(brain, scatter, np.c_[gone, identity[:, worst]], NOISE_SHARES)
        precision, _ = _precision(brain, scatter, gone, share)
        error = _explained(identity, precision, scatter)[worst]
        others = np.delete(_explained(identity, without, scatter), [*found, worst])
        rival = _explained(fields, precision, scatter).max()
        if error <= max(threshold * np.median(others), RIVAL_SHARE * rival):
            break
        found, precision = [*found, worst], without
    return found


def _explained(patterns: np.ndarray, precision: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    filters = precision @ patterns
    expected = (patterns * filters).sum(0)
    return (filters * (scatter @ filters)).sum(0) / (expected + 1e-6 * expected.mean())


def _precision(
    brain: np.ndarray, scatter: np.ndarray, removed: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of brain activity plus the likeliest of `shares` of noise, outside the removed patterns."""
    sizes = np.linalg.norm(removed, axis=0)
    removed = removed[:, sizes > 0] / sizes[sizes > 0]
    basis = null_space(removed.T, rcond=1e-2) if removed.size else np.eye(len(brain))
    power, patterns = np.linalg.eigh(basis.T @ brain @ basis)
    patterns = basis @ patterns
    variances = np.maximum(power, 0) + shares[:, None]
    seen = (patterns * (scatter @ patterns)).sum(0).clip(1e-300)
    nll = np.log((seen / variances).mean(1)) + np.log(variances).mean(1)
    best = nll.argmin()
    return patterns / variances[best] @ patterns.T, shares[[best]]
