"""From any method's output to its peaks, on the host. `evaluate` and `localize` both use these."""

from esi_jax.peaks.reading import Peak, intensity_peaks, map_peaks
from esi_jax.peaks.rule import PeakRule
from esi_jax.peaks.tally import Tally, intensity_of

__all__ = ["Peak", "PeakRule", "Tally", "intensity_of", "intensity_peaks", "map_peaks"]
