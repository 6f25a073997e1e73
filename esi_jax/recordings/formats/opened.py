"""What the reader of any format gives."""

from typing import Any, NamedTuple

from esi_jax.recordings.sensors.electrodes import Electrodes

CURRENT_DENSITY = (
    "{} holds scalp current density, and not potentials; give the data from before that step"
)


class Opened(NamedTuple):
    """A recording as it was stored.

    Attributes:
        instances: One `Raw` or `Epochs`, or `Evoked` ones to choose from by their comments.
        electrodes: Positions that came with it, but which MNE's object does not hold.
        has_unit: Whether the EEG is known to be in volts.
        start: The time of a `Raw`'s first sample on the file's own clock, in seconds.
    """

    instances: list[Any]
    electrodes: Electrodes | None = None
    has_unit: bool = True
    start: float = 0.0
