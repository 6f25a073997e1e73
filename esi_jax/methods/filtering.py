"""An `IntensityNet` on a recording: its statement for each window, and then one linear filter."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from esi_jax.head import Head
from esi_jax.head.sites import Kind
from esi_jax.models.intensity import Intensity, IntensityNet, scans
from esi_jax.models.intensity.places import describe_head
from esi_jax.support.arrays import on_device
from esi_jax.support.compiling import exact, jit_for_one_use, jit_in_little_memory

QUICKLY_COMPILED_UP_TO = 30  # calls
MOST_WIDENED = 1000  # places, the strongest; the others keep their variance where it is
Blocks = Float[np.ndarray, "orientations orientations places"]


@exact
def _infer(network: IntensityNet, variables: Any, modes: Any, places: Any) -> Intensity:
    batch = network.apply(variables, jax.tree.map(lambda x: x[None], modes), places, method="infer")
    return jax.tree.map(lambda x: x[0], batch)


_PROGRAMS = (
    jit_for_one_use(_infer, static_argnums=0),
    jit_in_little_memory(_infer, static_argnums=0),
)


class Filtering:
    """The steps whose shapes follow the channels or the samples run in NumPy, and in float64.

    The network between them then compiles once for all people with as many sources.
    """

    def __init__(
        self, network: IntensityNet, variables: Any, head: Head, widening_mm: float = 0
    ) -> None:
        self._network, self._variables = network, variables
        self._head, self._widening_mm = head, widening_mm
        self._basis, self._places = describe_head(head, network.components)
        self._on_device = on_device(self._places)

    def state(self, sensors: Float[np.ndarray, "channels times"], calls: int) -> Intensity:
        """Return the network's output without its sources, which the device may still be making."""
        modes = on_device(scans.find_modes(self._basis @ sensors, self._network.modes))
        program = _PROGRAMS[calls > QUICKLY_COMPILED_UP_TO]
        return program(self._network, self._variables, modes, self._on_device)

    def filter(self, outputs: Iterable[Intensity]) -> Float[np.ndarray, "columns channels"]:
        """Return ΓLᵀC⁻¹ for all of these windows. Each place counts those where it is active."""
        sums: list[Any] = [0.0, 1e-100, 0.0, 0]
        for output in outputs:
            sizes = np.asarray(output.variances, float)
            terms = (sizes**2 * output.shapes, sizes, np.asarray(output.noise, float), 1)
            sums = [total + term for total, term in zip(sums, terms, strict=True)]
        shapes, weights, noise, count = sums
        blocks: Any = self._widened(shapes / weights)
        return np.asarray(scans.linear_filter(self._places, blocks, 1, noise / count) @ self._basis)

    def _widened(self, blocks: Blocks) -> Blocks:
        """Return Γ under the blur that the regions get, so that both allow for the head's error."""
        head: Any = self._head
        places: Any = self._places
        if not self._widening_mm or head.n_orientations == 1:
            return blocks
        axes = np.tile(np.eye(3), (head.n_sources, 1, 1)) if head.axes is None else head.axes
        moments = axes.mT @ np.moveaxis(blocks / places.sizes**2, 2, 0) @ axes
        shares = places.shares * (places.kinds == Kind.COMPACT)
        strongest = np.argsort(-np.trace(blocks) * (shares > 0))[
            : min(MOST_WIDENED, np.count_nonzero(shares))
        ]
        gaps = cdist(head.positions, head.positions[strongest], "sqeuclidean")
        spread = shares[:, None] * np.exp(-gaps / (2 * self._widening_mm**2))
        moved, moments[strongest] = moments[strongest], 0
        moments += np.tensordot(spread / (spread.sum(0) + 1e-300), moved, 1)
        return np.moveaxis(axes @ moments @ axes.mT, 0, 2) * places.sizes**2

    def __call__(self, sensors: Float[np.ndarray, "channels times"], calls: int) -> Intensity:
        output = jax.device_get(self.state(sensors, calls))
        return output._replace(sources=self.filter([output]) @ sensors)
