"""An inverse that is built once, from one recording, and applied to any with the same sensors."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from esi_jax.anatomy.atlases import AtlasLike
from esi_jax.anatomy.brain import Brain, Shares
from esi_jax.errors import InputError, require, some
from esi_jax.head.model import WhitenedHead
from esi_jax.head.names import missing
from esi_jax.head.template import Template
from esi_jax.localization import colour, tied, windows
from esi_jax.localization import head_error as errors
from esi_jax.localization.estimate import Scales, assemble
from esi_jax.localization.fit import minimum_norm_residual, scalp_of
from esi_jax.localization.orientation import oriented
from esi_jax.localization.result import Findings, Provenance
from esi_jax.methods import CURRENT, Method, sources_of
from esi_jax.notes import Notes
from esi_jax.recordings import agreement, channels
from esi_jax.recordings.heads import head_for_recording
from esi_jax.recordings.noise import ASSUMED_SNR
from esi_jax.recordings.options import HeadOptions, require_memory
from esi_jax.recordings.prepare import Recording, screen, whiten
from esi_jax.recordings.signals import Signals
from esi_jax.recordings.whitening import read_covariance, unseen_projectors
from esi_jax.specs import describe

LINEAR = ("mne", "wmne", "dspm", "sloreta", "eloreta", "loreta")


class Inverse:
    """A head, a whitener and a method.

    Attributes:
        model: The head, on the channels that are used.
        first: The recording that it was built from, on those channels.
        whitener: Gives that recording's noise unit variance.
        seen: The head and the whitener of the method, which a trained run brings along.
    """

    def __init__(
        self,
        recording: Recording,
        read_notes: Notes,
        noise_cov: Any,
        method: Method,
        max_gb: float | None,
        template: Template,
        own: HeadOptions,
        orientation: str | None,
        head_error: str | None,
        atlas: AtlasLike | None,
    ) -> None:
        kind = errors.checked(head_error, method)
        own_anatomy = own.forward is not None or bool(own.subject) or template.is_users
        dipoles = errors.wants_dipoles(method, kind, orientation, own_anatomy)
        if kind != "none" and not template.is_users:
            template = errors.for_a_real_head(template, dipoles)
        self._read_notes, self._notes = read_notes, Notes()
        covariance, notes = read_covariance(noise_cov), self._notes
        names = channels.in_covariance(recording.names, covariance, notes)
        recording, bound = recording._replace(names=names), method.bound_head
        if bound:
            model = tied.head_of_run(bound, recording, template, own, max_gb, notes)
        else:
            model = head_for_recording(recording, template.for_localizing(), own, max_gb, notes)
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
        self.method, self._max_gb = method, max_gb
        self._require_memory(self.first)
        self.brain = Brain(model.space, model.src, model.folder, atlas)
        self._shares = _named_regions(self.brain, notes)
        self.seen = bound or WhitenedHead(self.model, whitened.whitener)
        self.whitener, self._solver = whitened.whitener, method.build(self.seen.to_device())
        # A run reads the SNR from the data's size, but its whitener was made for another noise.
        window = self.first.data[:, self.first.window]
        own_power, seen_power = (
            ((w @ window) ** 2).mean() for w in (self.whitener, self.seen.whitener)
        )
        self._level = float(np.sqrt(own_power / seen_power)) if seen_power > 0 else 1.0
        # The fit is judged against the recording's own noise, whichever whitener the method used.
        fields = self.whitener @ self.model.gain.reshape(len(self.model.gain), -1)
        scale = self.seen.scale
        self._patterns = None if kind == "none" else colour.strong_patterns(fields)
        self.scales = Scales(fields / scale, moments / scale, method.unit)
        self._error = errors.HeadError(kind, errors.displacement(method, kind), dipoles)
        about = (describe(dict(method.options)), self.model.known_by, self.is_signed)
        self._provenance = Provenance(method.name, *about)

    @property
    def is_signed(self) -> bool:
        on_folds = self._error.dipoles and self.model.space.kind == "surface"
        return self.model.gain.shape[2] == 1 or on_folds

    @property
    def is_linear(self) -> bool:
        is_ours = self.method.takes("snr") and self.method.name in LINEAR
        return is_ours and self.method.options["snr"] is not None

    @functools.cached_property
    def response(self) -> Float[np.ndarray, "columns rank"]:
        """A linear method's matrix: its answer to each whitened component in turn."""
        return self.solve_whitened(np.eye(len(self.whitener)))

    def gain(self, nave: int) -> float:
        """Keeps the whitened noise at 1: an average's falls with the root of its trials."""
        return float(np.sqrt(nave / self.first.nave))

    def damping(self, whitened: Float[np.ndarray, "rank times"]) -> float:
        return self._level * errors.damping(whitened, self._error.kind)

    def checked(self, recording: Recording, notes: Notes) -> Signals:
        """Another recording on this one's channels, once its sensors are shown to be the same."""
        names, info = list(self.model.channel_names), recording.signals.info
        lacking = missing(names, recording.names)
        require(
            not lacking,
            f"the localizer needs {some(lacking)}, which this recording lacks or marks bad; make "
            "one with those channels in bads=",
        )
        agreement.require_same_sensors(self.first.info, info, names, "the localizer", notes)
        unseen = unseen_projectors(self.seen, info["projs"])
        require(
            not unseen or self.method.bound_head,
            f"the localizer was made without this recording's projectors ({some(unseen)}); make "
            "another",
        )
        screen(recording, self.model, None, notes)
        signals = recording.signals._replace(data=recording.data_of(names))
        self._require_memory(signals)
        return signals

    def solve_first(self) -> Findings:
        """For a single use, and so compiled in haste."""
        return self.solve(self.first, self._read_notes, once=True)

    def solve(self, signals: Signals, notes: Notes, once: bool = False) -> Findings:
        notes += self._notes
        gain = self.gain(signals.nave)
        whitened = gain * self.whitener @ signals.data[:, signals.window]
        damping = self.damping(whitened)
        pieces = self._pieces(
            gain * damping * self.seen.whitener @ signals.data, signals, notes, once
        )
        fields, weights, unit = self.scales
        scales = Scales(fields / damping, weights / (gain * damping), unit)
        found, left = assemble(
            pieces, whitened, signals, self.model, scales, self._error, self._shares, notes
        )
        rest = left if unit == CURRENT else minimum_norm_residual(self.method, fields, whitened)
        scalp = scalp_of(signals, self.model, self.whitener, None if rest is None else rest / gain)
        return replace(found, brain=self.brain, scalp=scalp, provenance=self._provenance)

    def solve_whitened(self, data: Float[np.ndarray, "rank times"]) -> np.ndarray:
        """The method's columns for data as they are, with no regard to time."""
        return np.asarray(sources_of(windows.solve(self._solver, data, False)), float)

    def columns(self, signals: Signals) -> Float[np.ndarray, "columns window"]:
        """The method's output alone, as for data with the first recording's noise."""
        gain = self.gain(signals.nave)
        gain *= self.damping(gain * self.whitener @ signals.data[:, signals.window])
        pieces = self._pieces(gain * self.seen.whitener @ signals.data, signals, Notes(), False)
        return np.hstack([sources_of(result) for _, result in pieces], dtype=float) / gain

    def _require_memory(self, signals: Signals) -> None:
        size = 4 * len(self.model.space.areas) * signals.window.sum()
        require_memory(size, self._max_gb, "the estimate", "set window= or use fewer sources")

    def _pieces(
        self, data: np.ndarray, signals: Signals, notes: Notes, once: bool
    ) -> Iterator[windows.Piece]:
        clock = self.method.run.clock if self.method.run else None
        if clock is None or clock.n_times == 1:
            correlation = None
            if self._patterns is not None:
                correlation = colour.autocorrelation(self._patterns @ data[:, signals.baseline])
            return windows.at_own_rate(self._solver, data, signals, correlation, once)
        notes.add(f"The network saw windows of {clock.n_times} samples at {clock.sfreq:.4g} Hz.")
        return windows.at_trained_rate(self._solver, data, signals, clock, once)


def _named_regions(brain: Brain, notes: Notes) -> Shares | None:
    """An atlas that was asked for must fit. The default one may not."""
    try:
        return brain.shares()
    except InputError as error:
        if brain.atlas is not None:
            raise
        notes.add(f"The peaks have no anatomical names: {error}.")
        return None
