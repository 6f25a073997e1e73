"""`Localizer`: one inverse for many recordings, trials and bands."""

import functools
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from esi_jax.anatomy.atlases import AtlasLike
from esi_jax.anatomy.labels import averaging
from esi_jax.api.result import Localization
from esi_jax.localization import power, trials
from esi_jax.localization.head import HeadChoice
from esi_jax.localization.inverse import SEVERAL, Inverse, make_inverse
from esi_jax.localization.result import to_stc
from esi_jax.methods import Method
from esi_jax.recordings import conditions
from esi_jax.recordings.options import Interval, MatrixOptions, ReadOptions
from esi_jax.recordings.prepare import read_recording, recording_of
from esi_jax.recordings.readers import open_recording
from esi_jax.recordings.single_trials import (
    Trials,
    is_continuous,
    noise_of_average,
    open_stretches,
    open_trials,
)
from esi_jax.support.errors import require
from esi_jax.support.keywords import checked_keywords
from esi_jax.support.notes import Notes, announce, warning_filters

Condition = str | int | Sequence[str] | None


class Localizer:
    """A head, a whitener and a method, from `esi_jax.make_localizer`.

    The noise is that of the first recording, rescaled to the number of trials in each later one.
    Options that a call leaves out are those given to `make_localizer`, where they suit its
    recording.

    Example:
        >>> evoked = esi_jax.example_evoked()
        >>> epochs = mne.EpochsArray([evoked.data] * 3, evoked.info, tmin=evoked.tmin)
        >>> localizer = esi_jax.make_localizer(epochs, method="dspm")
        >>> localizer.label_time_courses(epochs).get_data().shape
        (3, 68, 126)
        >>> list(localizer.band_power(epochs, {"alpha": (8, 12)}))
        ['alpha']
    """

    def __init__(self, inverse: Inverse, inst: Any, reading: ReadOptions) -> None:
        self._inverse, self._kind, self._reading = inverse, _kind(inst), reading
        self._first_notes = Notes()
        self._pooled: list[str] = []

    def __repr__(self) -> str:
        channels, sources = self._inverse.model.gain.shape[:2]
        return f"<Localizer | {self._inverse.method.name}, {channels} channels, {sources} sources>"

    @property
    def src(self) -> mne.SourceSpaces:
        """MNE's source space of every estimate that this gives."""
        return self._inverse.sources.brain.src

    @property
    def subjects_dir(self) -> Path:
        """As `Localization.subjects_dir`."""
        return self._inverse.sources.brain.subjects_dir

    @checked_keywords
    def localize(
        self,
        inst: Any,
        *,
        window: Interval | None = None,
        condition: Condition = None,
        events: str | int | Sequence[str | int] | None = None,
        epoch: Interval | None = None,
    ) -> Any:
        """The source estimate alone of `analyze`, which describes the arguments.

        Returns:
            MNE's source estimate, sources × times.
        """
        return self.analyze(
            inst, window=window, condition=condition, events=events, epoch=epoch
        ).stc

    @checked_keywords
    def analyze(
        self,
        inst: Any,
        *,
        window: Interval | None = None,
        condition: Condition = None,
        events: str | int | Sequence[str | int] | None = None,
        epoch: Interval | None = None,
    ) -> Localization:
        """Estimate the sources of a recording that has the same sensors.

        Args:
            inst: An MNE `Evoked`, `Epochs` or `Raw`, or a file.
            window: `[start, end]` in seconds.
            condition: The average or the epochs to take, by name, tag or position.
            events: The annotation or trigger code to average continuous data around, or a list.
            epoch: `[start, end]` in seconds around each event.

        Returns:
            A `Localization`, whose `warnings` are also issued.
        """
        reading, notes = self._options(inst, window, condition, events, epoch), Notes()
        with warning_filters:
            signals = self._inverse.checked(read_recording(inst, reading, notes), notes)
        result = Localization.of(
            self._inverse.localize(signals, notes, SEVERAL), inst, reading.timing
        )
        announce(result.warnings, result.notes)
        return result

    @checked_keywords
    def localize_epochs(
        self,
        inst: Any,
        *,
        window: Interval | None = None,
        condition: Condition = None,
        events: str | int | Sequence[str | int] | None = None,
        epoch: Interval | None = None,
        filter_of_average: bool = False,
    ) -> Iterator[Any]:
        """A source estimate for each trial, in order. Only a batch of them is ever in memory.

        A linear method (`dspm`, `sloreta`, `eloreta`, `mne`, `wmne`, `loreta`) is one filter for
        all trials, at the noise of a single one. Any other solves each trial by itself, so weak
        sources come and go, and the mean of its estimates is not its estimate of the mean.

        Args:
            inst: MNE `Epochs` or their file; or continuous data, with `events`.
            window: `[start, end]` in seconds.
            condition: The epochs to take, by name or tag; by default all of them.
            events: The annotation or trigger code to cut continuous data around, or a list.
            epoch: `[start, end]` in seconds around each event.
            filter_of_average: Solve the average of these trials, and apply to each the linear
                filter of the sources found there. A linear method is that filter already.

        Returns:
            An iterator of MNE's source estimates.
        """
        chosen = self._trials(inst, self._options(inst, window, condition, events, epoch))
        signals, space = chosen.sample.signals, self._inverse.model.space
        clock = signals.times[signals.window][0], signals.info["sfreq"]
        estimates = trials.estimates(self._inverse, chosen, filter_of_average)
        return (to_stc(values, space, *clock) for values in estimates)

    @checked_keywords
    def label_time_courses(
        self,
        inst: Any,
        atlas: AtlasLike | None = None,
        *,
        window: Interval | None = None,
        condition: Condition = None,
        events: str | int | Sequence[str | int] | None = None,
        epoch: Interval | None = None,
        filter_of_average: bool = False,
    ) -> mne.EpochsArray:
        """`localize_epochs`, reduced as by `Localization.label_time_courses`.

        Returns:
            Epochs with a channel for each region and the trials' own events, as mne-connectivity
            takes them.
        """
        inverse = self._inverse
        normals = inverse.sources.brain.normals if inverse.sources.is_signed else None
        names, weights = averaging(inverse.sources.brain.shares(atlas), normals)
        chosen = self._trials(inst, self._options(inst, window, condition, events, epoch))
        signals, marks = chosen.sample.signals, chosen.epochs.events[chosen.chosen]
        data = np.empty((len(marks), len(names), signals.window.sum()))
        for trial, values in enumerate(trials.estimates(inverse, chosen, filter_of_average)):
            data[trial] = weights @ values
        codes = {name: code for name, code in chosen.epochs.event_id.items() if code in marks[:, 2]}
        info = mne.create_info(names, signals.info["sfreq"], "misc")
        start = signals.times[signals.window][0]
        return mne.EpochsArray(data, info, marks, start, codes, verbose="error")

    @checked_keywords
    def band_power(
        self,
        inst: Any,
        bands: power.Bands,
        *,
        window: Interval | None = None,
        condition: Condition = None,
        events: str | int | Sequence[str | int] | None = None,
        epoch: Interval | None = None,
    ) -> dict[str, Any]:
        """Each source's mean square in each band: in (A·m)², or a statistic's square.

        Spectra are Welch's, over the trials or over stretches of 2 s and more that avoid marked
        spans. They hold evoked and induced power alike, and `make_localizer`'s filter is not
        applied. A method that is not linear is solved once for each band.

        Args:
            inst: MNE `Raw` or `Epochs`, or a file.
            bands: Such as `{"alpha": (8, 12)}`, in Hz.
            window: `[start, end]` in seconds, of the recording or of each trial.
            condition: The epochs to take, by name or tag; by default all of them.
            events: The annotation or trigger code to cut continuous data around, or a list.
            epoch: `[start, end]` in seconds around each event.

        Returns:
            By the band's name, a source estimate with one time point.
        """
        power.require_bands(bands)
        reading = self._options(inst, window, condition, events, epoch)
        is_other = _kind(inst) != self._kind
        timing = replace(
            reading.timing, band=None, window=window if is_other else reading.timing.window
        )
        chosen = self._trials(inst, reading._replace(timing=timing), power.stretch_seconds(bands))
        powers, space = power.band_power(self._inverse, chosen, bands), self._inverse.model.space
        return {name: to_stc(values[:, None], space, 0, 1) for name, values in powers.items()}

    def _trials(self, inst: Any, reading: ReadOptions, stretch_s: float | None = None) -> Trials:
        notes = Notes()
        with warning_filters:
            opened = open_recording(inst, reading.matrix, reading.max_gb, notes)
            if stretch_s and reading.timing.events is None and is_continuous(opened):
                chosen = open_stretches(opened, reading, stretch_s, notes)
            else:
                require(
                    not isinstance(opened.instances[0], mne.Evoked),
                    "this is an average, which has no single trials; give Epochs, or Raw data",
                )
                chosen = open_trials(opened, reading, notes)
            self._inverse.checked(chosen.sample, notes)
        announce((notes + self._inverse.notes).warnings)
        return chosen

    def _options(self, inst: Any, *given: Any) -> ReadOptions:
        reading = self._reading
        if _kind(inst) != self._kind or isinstance(inst, mne.Evoked):
            timing = replace(reading.timing, condition=None, events=None, epoch=None)
            reading = reading._replace(timing=timing, matrix=MatrixOptions())
        named = zip(("window", "condition", "events", "epoch"), given, strict=True)
        changes: dict[str, Any] = {key: value for key, value in named if value is not None}
        sensors = replace(reading.sensors, bads=None, electrodes=None, electrode_frame=None)
        return reading._replace(timing=replace(reading.timing, **changes), sensors=sensors)


def open_localizer(
    inst: Any, reading: ReadOptions, noise_cov: Any, method: Method, choice: HeadChoice
) -> Localizer:
    notes, timing = Notes(), reading.timing
    with warning_filters:
        opened = open_recording(inst, reading.matrix, reading.max_gb, notes)
        first = opened.instances[0]
        is_pooled = timing.condition is None and isinstance(first, mne.BaseEpochs)
        pooled = list(first.event_id) if is_pooled else []
        timing = replace(timing, condition=pooled) if len(pooled) > 1 else timing
        recording = recording_of(opened, reading._replace(timing=timing), notes)
        if not isinstance(first, mne.Evoked) and (
            timing.events is not None or not is_continuous(opened)
        ):
            of_trials = functools.partial(noise_of_average, opened, reading._replace(timing=timing))
            recording = recording._replace(trial_noise=of_trials)
        inverse = make_inverse(recording, noise_cov, method, choice, notes)
    localizer = Localizer(inverse, inst, reading)
    localizer._first_notes, localizer._pooled = notes, pooled
    return localizer


def first_result(localizer: Localizer, inst: Any) -> Localization:
    """Of the recording that it was made from, which is not read again."""
    if localizer._pooled:  # good for the noise, but their average is not what anyone asked for
        conditions.choose(localizer._pooled, None, "the set of epochs")
    inverse = localizer._inverse
    findings = inverse.localize(inverse.first, localizer._first_notes, calls=1)
    return Localization.of(findings, inst, localizer._reading.timing)


def _kind(inst: Any) -> object:
    if isinstance(inst, str | os.PathLike):
        return Path(inst).suffix.lower()
    return next((k for k in (mne.io.BaseRaw, mne.BaseEpochs, list) if isinstance(inst, k)), None)
