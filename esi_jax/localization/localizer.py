"""An inverse that is built once, from one recording, and applied to any with the same sensors."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from esi_jax.errors import require, some
from esi_jax.head.model import WhitenedHead
from esi_jax.head.names import missing
from esi_jax.head.template import Template
from esi_jax.keywords import checked_keywords
from esi_jax.localization import colour, tied, windows
from esi_jax.localization import head_error as errors
from esi_jax.localization.estimate import Scales, assemble
from esi_jax.localization.orientation import oriented
from esi_jax.localization.result import Localization
from esi_jax.methods import Method
from esi_jax.notes import Notes, announce
from esi_jax.recordings import agreement, channels
from esi_jax.recordings.heads import head_for_recording
from esi_jax.recordings.noise import ASSUMED_SNR
from esi_jax.recordings.options import (
    HeadOptions,
    Interval,
    MatrixOptions,
    ReadOptions,
    require_memory,
)
from esi_jax.recordings.prepare import read_recording, screen, whiten
from esi_jax.recordings.signals import Signals
from esi_jax.recordings.whitening import read_covariance, unseen_projectors


class Localizer:
    """A head, a whitener and a method, from `esi_jax.make_localizer`.

    The method compiles once for each length of window. The noise is that of the first recording,
    rescaled to the number of trials in each later one.

    Attributes:
        model: The head, on the channels that are used.
        first: The recording that it was built from, on those channels.
    """

    def __init__(
        self,
        inst: Any,
        noise_cov: Any,
        method: Method,
        reading: ReadOptions,
        template: Template,
        own: HeadOptions,
        orientation: str | None,
        head_error: str | None,
    ) -> None:
        kind = errors.checked(head_error, method)
        own_anatomy = own.forward is not None or bool(own.subject)
        dipoles = errors.wants_dipoles(method, kind, orientation, own_anatomy)
        if kind != "none":
            template = errors.for_a_real_head(template, dipoles)
        self._read_notes, self._notes = Notes(), Notes()
        covariance, notes = read_covariance(noise_cov), self._notes
        recording = read_recording(inst, reading, self._read_notes)
        names = channels.in_covariance(recording.names, covariance, notes)
        recording, bound = recording._replace(names=names), method.bound_head
        if bound:
            model = tied.head_of_run(bound, recording, template, own, reading.max_gb, notes)
        else:
            model = head_for_recording(
                recording, template.for_localizing(), own, reading.max_gb, notes
            )
        self.first, whitened, _ = whiten(
            recording, model, covariance, notes, self._read_notes, brain_noise=kind != "none"
        )
        if bound:
            tied.require_channels(bound.model, whitened.model.channel_names)
        dipoles &= model.gain.shape[2] == 3
        self.model, moments = oriented(whitened.model, "free" if dipoles else orientation, notes)
        kind = self.model.known_by if kind == "auto" else kind
        method = errors.adapted(method, kind, dipoles)
        if method.gives_posterior:
            notes.add(f"Head error: {errors.DESCRIPTIONS[kind]}.")
        if kind == "mri" and model.space.subject == "fsaverage":
            notes.add("Unless fsaverage was the subject, give head_error=digitised or names.")
        if method.takes("snr") and "snr" not in method.options:
            method = replace(method, options={**method.options, "snr": ASSUMED_SNR})
            notes.add(f"Regularised for an SNR of {ASSUMED_SNR:g}, as MNE does by default.")
        self._require_memory(self.first, reading.max_gb)
        self._method, self._reading, self._kind = method, reading, _kind(inst)
        self._seen = bound or WhitenedHead(self.model, whitened.whitener)
        self._whitener, self._solver = whitened.whitener, method.build(self._seen.to_device())
        # The fit is judged against the recording's own noise, whichever whitener the method used.
        fields = self._whitener @ self.model.gain.reshape(len(self.model.gain), -1)
        scale = self._seen.scale
        self._patterns = None if kind == "none" else colour.strong_patterns(fields)
        self._scales = Scales(fields / scale, moments / scale, method.unit)
        self._error = errors.HeadError(kind, errors.displacement(method, kind), dipoles)

    def __repr__(self) -> str:
        channels, sources = self.model.gain.shape[:2]
        return f"<Localizer | {self._method.name}, {channels} channels, {sources} sources>"

    @checked_keywords
    def localize(
        self,
        inst: Any,
        *,
        window: Interval | None = None,
        condition: str | int | Sequence[str] | None = None,
        events: str | int | None = None,
        epoch: Interval | None = None,
    ) -> Any:
        """The source estimate alone of `analyze`, which describes the arguments."""
        return self.analyze(
            inst, window=window, condition=condition, events=events, epoch=epoch
        ).stc

    @checked_keywords
    def analyze(
        self,
        inst: Any,
        *,
        window: Interval | None = None,
        condition: str | int | Sequence[str] | None = None,
        events: str | int | None = None,
        epoch: Interval | None = None,
    ) -> Localization:
        """Estimate the sources of a recording that has the same sensors.

        Args:
            inst: An MNE `Evoked`, `Epochs` or `Raw`, or a file.
            window: `[start, end]` in seconds.
            condition: The average or the epochs to take, by name, tag or position.
            events: The annotation or trigger code to average continuous data around.
            epoch: `[start, end]` in seconds around each event.

        Options that are left out are those given to `make_localizer`, where they suit `inst`.
        """
        reading, notes = self._reading, Notes()
        if _kind(inst) != self._kind or isinstance(inst, mne.Evoked):
            timing = replace(reading.timing, condition=None, events=None, epoch=None)
            reading = reading._replace(timing=timing, matrix=MatrixOptions())
        given = {"window": window, "condition": condition, "events": events, "epoch": epoch}
        changes: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
        sensors = replace(reading.sensors, bads=None, electrodes=None, electrode_frame=None)
        reading = reading._replace(timing=replace(reading.timing, **changes), sensors=sensors)
        recording = read_recording(inst, reading, notes)
        names, info = list(self.model.channel_names), recording.signals.info
        lacking = missing(names, recording.names)
        require(
            not lacking,
            f"the localizer needs {some(lacking)}, which this recording lacks or marks bad; make "
            "one with those channels in bads=",
        )
        agreement.require_same_sensors(self.first.info, info, names, "the localizer", notes)
        unseen = unseen_projectors(self._seen, info["projs"])
        require(
            not unseen or self._method.bound_head,
            f"the localizer was made without this recording's projectors ({some(unseen)}); make "
            "another",
        )
        screen(recording, self.model, None, notes)
        signals = recording.signals._replace(data=recording.data_of(names))
        self._require_memory(signals, reading.max_gb)
        return announce(self._solve(signals, notes, once=False))

    def analyze_first(self) -> Localization:
        """The result for `first`, for a single use: it compiles in haste and issues no warning."""
        return self._solve(self.first, self._read_notes, once=True)

    def _require_memory(self, signals: Signals, max_gb: float | None) -> None:
        size = 4 * len(self.model.space.areas) * signals.window.sum()
        require_memory(size, max_gb, "the estimate", "set window= or use fewer sources")

    def _solve(self, signals: Signals, notes: Notes, once: bool) -> Localization:
        notes += self._notes
        # The noise of an average falls with the root of its trials.
        gain = np.sqrt(signals.nave / self.first.nave)
        whitened = gain * self._whitener @ signals.data[:, signals.window]
        damping = errors.damping(whitened, self._error.kind)
        seen = gain * damping * self._seen.whitener @ signals.data
        pieces = self._pieces(seen, signals, notes, once)
        fields, weights, unit = self._scales
        scales = Scales(fields / damping, weights / (gain * damping), unit)
        return assemble(pieces, whitened, signals, self.model, scales, self._error, notes)

    def _pieces(
        self, data: np.ndarray, signals: Signals, notes: Notes, once: bool
    ) -> Iterator[windows.Piece]:
        clock = self._method.run.clock if self._method.run else None
        if clock is None or clock.n_times == 1:
            correlation = None
            if self._patterns is not None:
                correlation = colour.autocorrelation(self._patterns @ data[:, signals.baseline])
            return windows.at_own_rate(self._solver, data, signals, correlation, once)
        notes.add(f"The network saw windows of {clock.n_times} samples at {clock.sfreq:.4g} Hz.")
        return windows.at_trained_rate(self._solver, data, signals, clock, once)


def _kind(inst: Any) -> object:
    if isinstance(inst, str | os.PathLike):
        return Path(inst).suffix.lower()
    return next((k for k in (mne.io.BaseRaw, mne.BaseEpochs, list) if isinstance(inst, k)), None)
