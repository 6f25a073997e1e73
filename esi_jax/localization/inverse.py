"""Localising in four steps: head, noise model, solve, peaks.

The first two are taken once, for one recording. The others serve any with the same sensors.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from esi_jax.head import Head
from esi_jax.head.model import HeadModel, WhitenedHead
from esi_jax.head.names import missing
from esi_jax.head.sites import SITES
from esi_jax.localization import windows
from esi_jax.localization.estimate import (
    Scales,
    findings_of,
    from_filter,
    from_pieces,
    shown_filter,
)
from esi_jax.localization.fit import scalp_of
from esi_jax.localization.head import HeadChoice, SourceModel, build_head, source_model
from esi_jax.localization.memory import require_fit
from esi_jax.localization.noise_model import NoiseModel, noise_model
from esi_jax.localization.result import Findings, Provenance
from esi_jax.localization.trained_head import report_missing
from esi_jax.methods import Built, Method, head_error, sources_of
from esi_jax.methods.filtering import Filtering
from esi_jax.peaks import Tally, intensity_of
from esi_jax.recordings.noise.whitening import read_covariance, unseen_projectors
from esi_jax.recordings.prepare import Recording, screen, whiten
from esi_jax.recordings.sensors import agreement, channels
from esi_jax.recordings.signals import Signals
from esi_jax.support import streaming
from esi_jax.support.errors import require, some
from esi_jax.support.keywords import given
from esi_jax.support.notes import Notes
from esi_jax.support.specs import describe
from esi_jax.support.streaming import Long, Product

SEVERAL = 2  # calls, when more may follow


def make_inverse(
    recording: Recording, noise_cov: Any, method: Method, choice: HeadChoice, read_notes: Notes
) -> "Inverse":
    """`read_notes` gets what concerns this recording alone."""
    covariance, notes, trained = read_covariance(noise_cov), Notes(), method.trained_head
    recording = recording._replace(names=channels.in_covariance(recording.names, covariance, notes))

    model, dipoles = build_head(recording, method, choice, notes)
    # The channels are final only once they are screened, which takes the head.
    if not choice.error.is_inexact or not (dipoles or method.filtering):
        # With known folds, the methods keep the noise that their released results rest on.
        recording = recording._replace(trial_noise=None)
    prepared = whiten(recording, model, covariance, notes, read_notes, choice.error.is_inexact)
    if trained:
        report_missing(trained.model, prepared.head.model.channel_names, notes)
    sources, method = source_model(prepared.head.model, dipoles, method, choice, notes)

    noise = noise_model(prepared, sources.model, sources.error, method)
    if "snr" in method.recording_options and "snr" not in method.options:
        snr = method.recording_options["snr"]
        notes.add(f"Regularised for an SNR of {snr:g}, as MNE does by default.")
    method = method.with_defaults(**method.recording_options)
    require_fit(sources, method, prepared.signals)
    head = sources.as_seen(noise.seen, method, notes)
    widening_mm = method.peaks.widening_mm or 0
    solver = method.filtering(head, widening_mm) if method.filtering else Built(method, head)
    return Inverse(sources, noise, method, head, solver, prepared.signals, notes)


@dataclass(frozen=True, eq=False)
class Inverse:
    """A head, a noise model, and a method that is built for them.

    Attributes:
        head: As the method has it, with any sites after its sources.
        first: The recording that it was built from, on the channels that are used.
        notes: What holds for every recording that it is applied to.
    """

    sources: SourceModel
    noise: NoiseModel
    method: Method
    head: Head
    solver: Built | Filtering
    first: Signals
    notes: Notes

    @property
    def model(self) -> HeadModel:
        return self.sources.model

    @functools.cached_property
    def scales(self) -> Scales:
        """The fit is judged against the recording's own noise, whatever the method's whitener."""
        fields = self.noise.whitener @ self.model.gain.reshape(len(self.model.gain), -1)
        scale, vectors = self.noise.seen.scale, self.sources.vectors
        fields, moments = fields / scale, self.sources.moments
        if self.head.n_sites:
            sites = np.asarray(self.head.lead_field)[:, fields.shape[1] :]
            sites = sites if self.noise.rotation is None else self.noise.rotation.T @ sites
            axes = np.asarray(self.head.axes)[: len(vectors)]
            true = self.noise.seen.site_fields(SITES, axes)[1]
            sizes = np.linalg.norm(sites.T.reshape(len(true), -1), axis=1) / np.linalg.norm(
                true, axis=(1, 2)
            )
            fields, vectors = (
                np.hstack([fields, sites]),
                np.vstack([vectors, sizes[:, None, None] * np.eye(3)]),
            )
        elif vectors.shape[1] == 1:  # a plain lead field has no directions, so all count as one
            vectors = np.where(
                vectors.any(2, keepdims=True), vectors, moments[..., None] * np.eye(3)[2]
            )
        return Scales(fields, vectors / scale, moments / scale, self.method.unit)

    @functools.cached_property
    def response(self) -> Float[np.ndarray, "columns rank"]:
        """A linear method's matrix: its answer to each whitened component in turn."""
        return self.solve_whitened(np.eye(len(self.noise.whitener)))

    @property
    def _settings(self) -> dict[str, Any]:
        model, n_orientations = self.model, self.model.gain.shape[2]
        used = {"head_error": self.sources.error.name, "sources": len(model.space.areas)}
        used |= {"orientations": n_orientations, "channels": len(model.channel_names)}
        skull = model.skull_conductivity if "eeg" in model.channel_types else None
        return used | given({"skull_conductivity": skull})

    @property
    def changed_rule(self) -> dict[str, Any]:
        """The user's changes to the rule for peaks, as the option that would repeat them."""
        changed = {key: getattr(self.method.peaks, key) for key in self.method.peaks.chosen}
        return {"peaks": changed} if changed else {}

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
        unseen = unseen_projectors(WhitenedHead(self.model, self.noise.whitener), info["projs"])
        require(
            not unseen or self.method.is_head_specific,
            f"the localizer was made without this recording's projectors ({some(unseen)}); make "
            "another",
        )
        screen(recording, self.model, None, notes)
        signals = recording.signals._replace(data=recording.data_of(names))
        require_fit(self.sources, self.method, signals)
        return signals

    def localize(self, signals: Signals, notes: Notes, calls: int) -> Findings:
        """Solve, and find the peaks. `calls` is the number of such recordings to expect."""
        notes, method = notes + self.notes, self.method
        gain, whitened = self.noise.gain(signals.nave), self.noise.window(signals)
        sources, tally = self.sources, Tally(self.head, method.peaks)
        if isinstance(self.solver, Filtering):
            kernel, scales = self._filter(signals, calls, tally), self.scales.at_level(1, gain)
            estimate = from_filter(kernel, whitened, signals, sources, scales, tally)
        else:
            level = self._level(signals)
            pieces, scales = (
                self._solve(gain * level, signals, notes, calls),
                self.scales.at_level(level, gain),
            )
            estimate = from_pieces(pieces, whitened, signals, sources, scales, self.head, tally)
        found = findings_of(
            estimate, whitened, signals, sources, self.head, method.unit, method.peaks, notes
        )
        left = estimate.left
        rest = left if method.gives_currents else self._left_by_statistic(whitened, signals)
        residual = None if rest is None else Product(np.eye(len(rest)) / gain, rest)
        about = (
            describe(dict(method.options) | self.changed_rule),
            self.model.known_by,
            self.sources.is_signed,
        )
        return replace(
            found,
            brain=self.sources.brain,
            scalp=scalp_of(signals, self.model, self.noise.whitener, residual),
            provenance=Provenance(
                method.name, *about, citation=method.citation, settings=self._settings
            ),
        )

    def _left_by_statistic(self, whitened: Product, signals: Signals) -> Long | None:
        if (residual := self.method.residual) is None:
            return None
        left = streaming.long_zeros(len(whitened), whitened.shape[1], signals.max_gb)
        for span in streaming.spans(*left.shape):
            left[:, span] = residual(self.scales.fields, whitened[:, span], **self.method.options)
        return left

    # The matrices are small, and BLAS's idle threads would spin on the cores that XLA needs.
    @threadpool_limits.wrap(limits=1, user_api="blas")
    def _filter(
        self, signals: Signals, calls: int, tally: Tally
    ) -> Float[np.ndarray, "columns rank"]:
        """Return the one filter for all of the windows, whose intensities go into `tally`."""
        solver, stretches = self.solver, windows.stretches(signals)
        assert isinstance(solver, Filtering)
        data = Product(self.noise.gain(signals.nave) * self.noise.whitener, signals.data)
        started = (
            solver.state(data[:, x], calls * len(stretches)) for x, _ in windows.progress(stretches)
        )

        def finished() -> Iterator[Any]:
            # The device solves the next window while the host counts this one.
            for output, _ in itertools.pairwise(itertools.chain(started, [None])):
                output = jax.device_get(output)
                tally.add(*intensity_of(output, self.head))  # type: ignore[misc]
                yield output

        return solver.filter(finished())

    def filter_of(
        self, signals: Signals, calls: int
    ) -> Float[np.ndarray, "sources orientations rank"]:
        """Return the network's filter for this recording, from whitened data to the estimate."""
        kernel = self._filter(signals, calls, Tally(self.head, self.method.peaks))
        currents = kernel @ self.noise.window(signals)[:, :]
        return shown_filter(kernel, currents, self.sources, self.scales.weights)

    def _level(self, signals: Signals) -> float:
        """Return the factor on whitened data that the method expects."""
        if self.noise.patterns is None:
            return self.noise.level
        power = np.trace(streaming.scatter(self.noise.window(signals))) / signals.window.sum()
        return float(head_error.damping(power))

    def solve_whitened(self, data: Float[np.ndarray, "rank times"]) -> np.ndarray:
        """The method's columns for data as they are, with no regard to time."""
        data = data if self.noise.rotation is None else self.noise.rotation @ data
        return np.asarray(sources_of(self.solver(data, SEVERAL)), float)

    def columns(self, signals: Signals, calls: int) -> Float[np.ndarray, "columns window"]:
        """The method's output alone, as for data with the first recording's noise."""
        gain = self.noise.gain(signals.nave) * self._level(signals)
        pieces = self._solve(gain, signals, Notes(), calls)
        return np.hstack([sources_of(result) for _, result in pieces], dtype=float) / gain

    def _solve(
        self, gain: float, signals: Signals, notes: Notes, calls: int
    ) -> Iterator[windows.Piece]:
        assert isinstance(self.solver, Built)
        data, clock = Product(gain * self.noise.to_method, signals.data), self.method.clock
        if clock is None or clock.n_times == 1:
            pieces = windows.at_own_rate(
                self.solver, data, signals, calls, self.noise.autocorrelation(data, signals)
            )
        else:
            seen = f"{clock.n_times} samples at {clock.sfreq:.4g} Hz"
            notes.add(f"The network saw windows of {seen}.")
            pieces = windows.at_trained_rate(self.solver, data, signals, clock, calls)
        if clock is None or not clock.has_free_gain:
            return pieces
        whitened = Product(gain * self.noise.whitener, signals.in_window)
        return (windows.fitted_to(piece, self.scales.fields, whitened) for piece in pieces)
