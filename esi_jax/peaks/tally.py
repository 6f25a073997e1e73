"""The intensity that a method states, for one window or for all of a long recording's."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from esi_jax.head import Head
from esi_jax.head.sites import Kind
from esi_jax.patches.posterior import Posterior
from esi_jax.peaks.rule import PeakRule
from esi_jax.support.estimates import by_kind

Stated = tuple[Float[np.ndarray, "places 4"], Float[np.ndarray, "places"]]
PROBES = 300


def intensity_of(output: Any, head: Head) -> Stated | None:
    """Return one recording's intensity by kind, and each place's blur; `None` if it states none."""
    if isinstance(output, Posterior):
        each = np.asarray(output.presence, float)[:, None] * np.asarray(output.centres)
        points, kinds = each.sum(0), Kind.COMPACT if head.kinds is None else np.asarray(head.kinds)
        kinds = np.where(kinds == Kind.NONE, Kind.DEEP, kinds)  # on the medial wall
        blur = 0 * points if output.blur_mm is None else output.blur_mm @ each / (points + 1e-30)
        return points[:, None] * np.eye(len(Kind))[kinds][..., 1:], blur
    if getattr(output, "intensity", None) is None:
        return None
    intensity = np.maximum(by_kind(np.asarray(output.intensity, float), 1), 0)
    blur = getattr(output, "blur_mm", None)
    return intensity, np.broadcast_to(0.0 if blur is None else blur, len(intensity))


class Tally:
    """A mean over windows that counts, around each place, those which have a source there."""

    def __init__(self, head: Head, rule: PeakRule) -> None:
        self._positions, self._rule = np.asarray(head.positions, float), rule
        self._sums, self._blurs, self._weights = np.zeros((3, head.n_sources, 4))
        self._first: Stated | None = None
        self.windows = 0

    def add(self, intensity: Float[np.ndarray, "places 4"], blur_mm: Any) -> None:
        self.windows += 1
        if self._first is None:
            self._first = intensity, blur_mm
            return
        if self.windows == 2:
            probes = self._positions[:: len(self._positions) // PROBES + 1]
            gaps = cdist(probes, self._positions)
            self._near, self._probe = np.exp(-((gaps / self._rule.reach_mm) ** 4)), gaps.argmin(0)
            self._count(*self._first)
        self._count(intensity, blur_mm)

    def _count(self, intensity: Float[np.ndarray, "places 4"], blur_mm: Any) -> None:
        masses = (self._near @ intensity)[self._probe]
        masses[:, 1::2] = intensity[:, 1::2].sum(0)  # widespread activity and artefacts, as wholes
        weights = masses**self._rule.emphasis + 1e-100
        self._weights += weights
        self._sums += weights * intensity
        self._blurs += weights * intensity * blur_mm[:, None]

    @property
    def stated(self) -> Stated | None:
        """The intensity and the blur; `None` if the method has stated none."""
        if self.windows < 2:
            return self._first
        return self._sums / self._weights, self._blurs.sum(1) / (self._sums.sum(1) + 1e-300)
