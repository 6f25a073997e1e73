"""The one path from a user's recording to whitened data, shared by `localize` and `train`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import mne
import numpy as np
from jaxtyping import Float

from esi_jax.head.layouts import look_up
from esi_jax.head.model import HeadModel, WhitenedHead
from esi_jax.head.names import rows_of
from esi_jax.head.placement import Digitisation
from esi_jax.recordings.noise.baseline import warn_of_signal
from esi_jax.recordings.noise.estimation import Scatter
from esi_jax.recordings.noise.whitening import build_whitener, given_covariance, removed_patterns
from esi_jax.recordings.options import VOLTS, ReadOptions, SensorOptions
from esi_jax.recordings.readers import Opened, open_recording
from esi_jax.recordings.sensors import channels, frames
from esi_jax.recordings.sensors.clipping import warn_of_clipping
from esi_jax.recordings.sensors.electrodes import Electrodes, read_electrodes, recorded_electrodes
from esi_jax.recordings.sensors.outliers import outliers
from esi_jax.recordings.sensors.units import convert_to_volts
from esi_jax.recordings.signals import Signals, load_signals
from esi_jax.support import streaming
from esi_jax.support.errors import require, some
from esi_jax.support.files import reading
from esi_jax.support.notes import Notes


class Recording(NamedTuple):
    """A recording in SI units, before it meets a head.

    Attributes:
        names: Its good EEG and MEG channels.
        electrodes: Their positions, still in the frame and the unit that they came in.
        options: Those it was read with.
        volts: What its EEG was multiplied by.
        trial_noise: If it is an average of trials at hand, gives their noise on some channels.
    """

    signals: Signals
    names: list[str]
    electrodes: Electrodes
    options: SensorOptions
    volts: float = 1.0
    trial_noise: Callable[[Sequence[str]], list[Scatter]] | None = None

    def data_of(self, names: Any) -> Float[np.ndarray, "channels times"]:
        """A copy of the rows of these good channels, however they are spelt."""
        return streaming.stored(self.picked(names), self.signals.max_gb)

    def picked(self, names: Any) -> streaming.Product:
        own = [self.names[row] for row in rows_of(names, self.names)]
        return streaming.picked(self.signals.data, rows_of(own, self.signals.info.ch_names))

    def sensors(self, notes: Notes) -> tuple[mne.Info, Digitisation]:
        """The good channels with their electrodes in the head frame, and what else was measured."""
        info = self.signals.info
        # CTF's reference sensors take part in the compensation, and so in the lead field.
        coils = mne.pick_types(info, meg=False, ref_meg=True, exclude=[]) if info["comps"] else []
        info = mne.pick_info(info, [*rows_of(self.names, info.ch_names), *coils], verbose="error")
        info["bads"], types = [], set(info.get_channel_types())
        digitised = frames.digitisation(info, notes)
        if "eeg" in types:
            frame = self.options.electrode_frame
            fiducials = frames.set_positions(info, self.electrodes, frame, notes)
            if types == {"eeg"}:
                # A head shape is of use only in the frame of the fiducials that it came with.
                own = fiducials is not None and self.options.electrodes is None
                digitised = Digitisation(fiducials, digitised.scalp[: None if own else 0])
        return info, digitised


class Prepared(NamedTuple):
    """A recording and its head, on the same channels.

    Attributes:
        signals: Its `data` are in the head's order, and not yet whitened.
        head: Its whitener gives the noise unit variance, in as many rows as the data's rank.
        rotation: From those rows back to the channels.
    """

    signals: Signals
    head: WhitenedHead
    rotation: Float[np.ndarray, "channels rank"]


def read_recording(source: Any, options: ReadOptions, notes: Notes) -> Recording:
    return recording_of(
        open_recording(source, options.matrix, options.max_gb, notes), options, notes
    )


def recording_of(opened: Opened, options: ReadOptions, notes: Notes) -> Recording:
    _, timing, sensors, max_gb = options
    first = opened.instances[0]
    with reading(next(iter(getattr(first, "filenames", [])), None) or "the recording"):
        signals = load_signals(opened, timing, max_gb, notes)
    names = channels.usable_channels(signals, sensors.listed_bads, sensors.picks, notes)
    clipped = [name for name in names if name in signals.clipped]
    if clipped and sensors.finds_bads:
        names = channels.drop(names, clipped, "found clipped by bads=auto", notes)
    else:
        warn_of_clipping(clipped, notes)
    warn_of_signal(signals, list(rows_of(names, signals.info.ch_names)), notes)
    eeg = signals.info.get_channel_types(rows_of(names, signals.info.ch_names)).count("eeg")
    if not eeg:
        sensors.refuse("without EEG", ["unit", "electrodes", "electrode_frame"])
    volts = convert_to_volts(signals, names, sensors.unit, opened.has_unit, notes)
    electrodes = opened.electrodes or recorded_electrodes(signals.info)
    if sensors.electrodes is not None:
        electrodes = read_electrodes(sensors.electrodes)
        placed = np.isfinite(look_up(names, electrodes.positions)).all(1).sum()
        require(
            placed >= max(channels.MIN_CHANNELS, min(eeg, len(electrodes.names)) / 2),
            f"electrodes= places only {placed} of the recording's {eeg} electrodes; it has "
            f"{some(list(electrodes.positions), 3)}, the recording {some(names, 3)}",
        )
    return Recording(signals, names, electrodes, sensors, volts)


def screen(
    recording: Recording, model: HeadModel, covariance: mne.Covariance | None, notes: Notes
) -> list[str]:
    """Look for noisy channels that nobody marked, and return those to drop."""
    signals, data = recording.signals, recording.picked(model.channel_names)
    removed, _ = removed_patterns(model, _projectors(signals, covariance))
    suspects = outliers(model, data, signals.window & signals.usable, removed)
    if suspects and not recording.options.finds_bads:
        notes.warn(
            f"{some(suspects)} carr{'ies' if len(suspects) == 1 else 'y'} a signal that the "
            "neighbouring channels cannot explain, which can pass for a source. List bad channels "
            "in bads=, or give bads=auto."
        )
    return suspects if recording.options.finds_bads else []


def whiten(
    recording: Recording,
    model: HeadModel,
    covariance: mne.Covariance | None,
    notes: Notes,
    screening: Notes,
    brain_noise: bool = False,
) -> Prepared:
    """Screen the channels, and build the whitener of those that stay.

    `screening` gets what concerns this recording alone, and `notes` what concerns the whitener.
    """
    noisy = screen(recording, model, covariance, screening)
    kept = channels.drop(model.channel_names, noisy, "found noisy by bads=auto", notes)
    model = model.pick(rows_of(kept, model.channel_names))
    signals = recording.signals._replace(data=recording.data_of(kept))
    noise = None
    if covariance is not None:
        noise = given_covariance(covariance, model, signals.nave, notes)
        noise = _in_volts(noise, model, signals, recording.options.unit, notes)
    projectors = _projectors(signals, covariance)
    folds = recording.trial_noise(kept) if recording.trial_noise and noise is None else []
    whitener, rotation = build_whitener(
        model, signals, projectors, noise, notes, brain_noise, folds
    )
    return Prepared(signals, WhitenedHead(model, whitener), rotation)


def _projectors(signals: Signals, covariance: mne.Covariance | None) -> list[mne.Projection]:
    return [*signals.info["projs"], *([] if covariance is None else covariance["projs"])]


def _in_volts(
    noise: np.ndarray, model: HeadModel, signals: Signals, unit: str | None, notes: Notes
) -> np.ndarray:
    """`unit=` also applies to a covariance that was computed from the same numbers."""
    eeg = np.array(model.channel_types) == "eeg"
    if not eeg.any():
        return noise
    powers = np.diag(streaming.scatter(signals.data, signals.usable)) / signals.usable.sum()
    excess = np.sqrt(np.median(np.diag(noise)[eeg]) / powers[eeg].mean().clip(1e-300))
    factor = VOLTS[unit or "V"]
    if factor < 1 and excess > factor**-0.5:
        notes.add(f"Took the covariance's EEG to be in {unit}² too.")
        return noise * np.outer(np.where(eeg, factor, 1), np.where(eeg, factor, 1))
    if not 1e-4 < excess < 100:
        notes.warn(
            f"The noise covariance's EEG has {excess:.2g} times the data's amplitude. Check that "
            "it is in V², and the data in V."
        )
    return noise
