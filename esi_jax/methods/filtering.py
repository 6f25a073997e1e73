"""An `IntensityNet` on a recording: its statement for each window, and then one linear filter."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from esi_jax.head import Head
from esi_jax.models.intensity import Intensity, IntensityNet, scans
from esi_jax.models.intensity.places import describe_head
from esi_jax.support.arrays import on_device
from esi_jax.support.compiling import exact, jit_for_one_use, jit_in_little_memory

QUICKLY_COMPILED_UP_TO = 30  # calls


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

    def __init__(self, network: IntensityNet, variables: Any, head: Head) -> None:
        self._network, self._variables = network, variables
        self._basis, self._places = describe_head(head, network.components)
        self._on_device = on_device(self._places)

    def state(self, sensors: Float[np.ndarray, "channels times"], calls: int) -> Intensity:
        """Return the network's output without its sources, which the device may still be making."""
        modes = on_device(scans.find_modes(self._basis @ sensors, self._network.modes))
        program = _PROGRAMS[calls > QUICKLY_COMPILED_UP_TO]
        return program(self._network, self._variables, modes, self._on_device)

    def filter(self, outputs: Iterable[Intensity]) -> Float[np.ndarray, "columns channels"]:
        """Return ΓLᵀC⁻¹ for all of these windows. Each place counts those where it is active."""
        sums: list[Any] = [0.0, 1e-100, 0.0, 0.0, 0]
        for output in outputs:
            sizes = np.asarray(output.variances, float)
            terms = (sizes**2 * output.shapes, sizes, sizes**2, np.asarray(output.noise, float), 1)
            sums = [total + term for total, term in zip(sums, terms, strict=True)]
        shapes, weights, squares, noise, count = sums
        mean = (shapes / (squares + 1e-200), squares / weights, noise / count)
        return np.asarray(scans.linear_filter(self._places, *mean) @ self._basis)

    def __call__(self, sensors: Float[np.ndarray, "channels times"], calls: int) -> Intensity:
        output = jax.device_get(self.state(sensors, calls))
        return output._replace(sources=self.filter([output]) @ sensors)
