"""Temporal basis functions from a recording. Run once, in float64, before training."""

import numpy as np
from jaxtyping import Float

Data = Float[np.ndarray, "channels times"]
Basis = Float[np.ndarray, "functions times"]
VARIANCE_KEPT = 0.8


def svd_basis(evoked: Data) -> Basis:
    """The fewest right singular vectors that hold 80% of the variance."""
    _, strengths, courses = np.linalg.svd(evoked, full_matrices=False)
    held = np.cumsum(strengths**2) / (strengths**2).sum()
    return courses[: np.searchsorted(held, VARIANCE_KEPT) + 1]


def sefa_basis(
    baseline: Float[np.ndarray, "channels baseline_times"], evoked: Data, iterations: int = 200
) -> Basis:
    """Stimulus-evoked factor analysis (Nagarajan et al. 2007): y = Ax + Bu + v.

    Interference B and diagonal noise v are fitted to the baseline and then held. Evoked factors A
    are fitted to the response, and a relevance prior on each column shrinks the needless ones.
    The result spans the time courses of Ax, up to 80% of its variance.
    """
    scale = baseline.std()
    baseline, evoked = baseline / scale, evoked / scale
    n_factors = max(1, min(10, len(baseline) // 3, baseline.shape[1] // 4))
    none = np.zeros((len(baseline), 0))
    interference, _, precision = _fit_factors(baseline, none, None, n_factors, iterations)
    n_factors = min(10, *evoked.shape)
    mixing, factors, _ = _fit_factors(evoked, interference, precision, n_factors, iterations)
    return svd_basis(mixing @ factors)


def _fit_factors(
    data: Data,
    held: Float[np.ndarray, "channels held"],
    noise_precision: Float[np.ndarray, "channels"] | None,
    count: int,
    iterations: int,
) -> tuple[Float[np.ndarray, "channels count"], Basis, Float[np.ndarray, "channels"]]:
    """Variational EM for `count` factors beside the `held` ones; learns the noise if not given."""
    n_channels, n_times = data.shape
    # Starting clear of the held factors matters: EM is slow to hand their variance back.
    unexplained = data - held @ np.linalg.pinv(held) @ data
    patterns, strengths, _ = np.linalg.svd(unexplained, full_matrices=False)
    mixing = patterns[:, :count] * strengths[:count] / np.sqrt(n_times)
    precision = np.ones(n_channels) if noise_precision is None else noise_precision
    spread, relevance = np.zeros((count, count)), np.ones(count)
    for _ in range(iterations):
        joint = np.hstack([mixing, held])
        factor_precision = joint.T * precision @ joint + np.eye(joint.shape[1])
        factor_precision[:count, :count] += n_channels * spread
        factors = np.linalg.solve(factor_precision, joint.T * precision @ data)
        moments = factors @ factors.T + n_times * np.linalg.inv(factor_precision)
        cross = data @ factors[:count].T - held @ moments[count:, :count]
        spread = np.linalg.inv(moments[:count, :count] + np.diag(relevance))
        mixing = cross @ spread
        relevance = 1 / (precision @ mixing**2 / n_channels + np.diag(spread))
        if noise_precision is None:
            precision = n_times / np.maximum((data**2).sum(1) - (mixing * cross).sum(1), 1e-6)
    return mixing, factors[:count], precision
