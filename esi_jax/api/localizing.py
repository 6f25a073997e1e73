"""`localize`, `analyze` and `make_localizer`, which take the same arguments."""

from collections.abc import Mapping, Sequence
from typing import Any

from esi_jax.anatomy.atlases import AtlasLike
from esi_jax.api.localizer import Localizer, first_result, open_localizer
from esi_jax.api.result import Localization
from esi_jax.head.template import Template
from esi_jax.localization.head import HeadChoice
from esi_jax.methods import MethodLike, open_method
from esi_jax.methods import head_error as errors
from esi_jax.recordings.options import (
    File,
    HeadOptions,
    Interval,
    MatrixOptions,
    ReadOptions,
    SensorOptions,
    TimeOptions,
)
from esi_jax.support.keywords import checked_keywords, same_arguments
from esi_jax.support.notes import announce


@checked_keywords
def make_localizer(
    inst: Any,
    forward: Any = None,
    noise_cov: Any = None,
    method: MethodLike = "leadnet",
    *,
    options: Mapping[str, Any] | None = None,
    window: Interval | None = None,
    condition: str | int | Sequence[str] | None = None,
    events: str | int | Sequence[str | int] | None = None,
    epoch: Interval | None = None,
    band: Interval | None = None,
    baseline: Interval | bool | None = None,
    bads: Sequence[str] | str | None = None,
    picks: str | None = None,
    unit: str | None = None,
    electrodes: Any = None,
    electrode_frame: str | None = None,
    channels: Sequence[str] | File | None = None,
    sfreq: float | None = None,
    tmin: float | None = None,
    head: str | Template = "template_eeg",
    head_options: Mapping[str, Any] | None = None,
    head_error: str = "auto",
    orientation: str | None = None,
    source_positions: File | None = None,
    forward_channels: Sequence[str] | File | None = None,
    regions: File | None = None,
    subject: File | None = None,
    trans: File | None = None,
    bem: File | None = None,
    max_gb: float | None = None,
    atlas: AtlasLike | None = None,
    subjects_dir: File | None = None,
) -> Localizer:
    """Build the head, the whitener and the method once, for recordings with these sensors.

    Epochs of several conditions are pooled for the noise, unless `condition` chooses among them.

    Args:
        inst: An MNE `Evoked`, `Epochs` (which are averaged) or `Raw`, or a file. It is left
            unchanged, as is every other argument.
        forward: An MNE `Forward`, or a file. With `None` the fsaverage template is fitted to the
            sensors, and the estimate has one vertex for each of its 1,024 parcels.
        noise_cov: An MNE `Covariance` of single trials, or a file. With `None` the noise comes
            from the pre-stimulus baseline or, if there is none, from the data's eigenvalues.
        method: `leadnet`, `cednet_paper_v1`, a solver's name, a trained `Run` or its folder, or a
            function `(sensors, head) -> sources` from whitened channels × times to columns × times.
        options: The method's own, such as `{"snr": 5}`, and under `peaks` changes to the rule that
            reads its peaks.
        window: `[start, end]` to localise, in seconds; by default everything.
        condition: The average or the epochs to take, by name, tag or position.
        events: The annotation or trigger code to average continuous data around, or a list.
        epoch: `[start, end]` around each event, in seconds; by default `[-0.2, 0.5]`.
        band: `[low, high]` to filter to, in Hz; `None` leaves an end open.
        baseline: `[start, end]` in seconds, whose mean is subtracted and which gives the noise;
            by default all before time 0. `False` subtracts nothing.
        bads: Channels to drop. `"auto"`, alone or among them, also drops those found noisy.
        picks: `eeg`, `meg`, `mag` or `grad`; by default all together.
        unit: `V`, `mV` or `uV`: that of the EEG's numbers.
        electrodes: Positions, as a file, the name of one of MNE's montages or a `DigMontage`.
        electrode_frame: Their frame: `head` (x to the right), `ctf` (x to the nose) or `mni`.
        channels: The names of a bare matrix's channels, or a file of them.
        sfreq: Its sampling rate, in Hz.
        tmin: The time of its first sample, in seconds.
        head: The template's sources: `template_eeg` for the cortex, or `template_volume`. The
            sensors are always the recording's.
        head_options: Changes to that head, such as `{"n_sources": 4096}`.
        head_error: What the regions of `leadnet` and `patch_posterior` allow for: a template with
            electrode `names` alone, one fitted to `digitised` points, an own `mri`, or `none`, for
            simulations on this very head. `population` is for those on `true_heads`. `auto` goes
            by what was given.
        orientation: `fixed`, `loose` or `free`; by default fixed on a surface, else free.
            `lcmv` frees all that it can.
        source_positions: A file with x, y and z for the sources of a plain `forward` matrix.
        forward_channels: The names of that matrix's channels, or a file of them.
        regions: A file with a label for each fsaverage5 vertex; each label becomes one source.
        subject: A FreeSurfer subject's folder, to compute the forward from.
        trans: Its head-to-MRI transform.
        bem: Its BEM file, unless the folder has `bem/*.surf`.
        max_gb: The memory that the work may take beyond the libraries' own; by default 8. Long
            arrays go to scratch files in `$TMPDIR`, and what still cannot fit is refused.
        atlas: Names the peaks: `aparc` (Desikan-Killiany, the default), another name in the
            subject's `label/` folder, a file `lh.NAME.annot` of the subject or of fsaverage, or
            MNE labels.
        subjects_dir: Holds the FreeSurfer subject of `forward`, for names and for morphing; by
            default MNE's `SUBJECTS_DIR`.

    Returns:
        A `Localizer`, which applies them to this recording and to others.

    Raises:
        InputError: When an argument cannot be used. The message says why, and what would do.

    Example:
        >>> evoked = esi_jax.example_evoked()
        >>> localizer = esi_jax.make_localizer(evoked, method="dspm", window=[0.09, 0.11])
        >>> localizer.analyze(esi_jax.example_evoked(seed=1)).unit
        'dSPM'
    """
    chosen, template = open_method(method, options), Template.named(head, head_options or {})
    reading = ReadOptions(
        MatrixOptions(channels, sfreq, tmin),
        TimeOptions(condition, events, epoch, window, band, baseline),
        SensorOptions(bads, picks, unit, electrodes, electrode_frame),
        max_gb,
    )
    own = HeadOptions(
        forward, source_positions, forward_channels, regions, subject, trans, bem, subjects_dir
    )
    choice = HeadChoice(template, own, errors.named(head_error, chosen), orientation, atlas, max_gb)
    return open_localizer(inst, reading, noise_cov, chosen, choice)


def analyze_quietly(inst: Any, *arguments: Any, **keywords: Any) -> Localization:
    """`analyze`, for a caller that announces the notes and the warnings itself."""
    return first_result(make_localizer(inst, *arguments, **keywords), inst)


@same_arguments(make_localizer)
def analyze(*arguments: Any, **keywords: Any) -> Localization:
    """Estimate the sources of a recording, with their peaks, confidence and notes.

    Each of the result's `warnings` is also issued as an `EsiWarning`.

    Returns:
        A `Localization`.

    Example:
        >>> evoked = esi_jax.example_evoked()
        >>> esi_jax.analyze(evoked, window=[0.08, 0.12]).peaks[0]["label"]
        'postcentral-lh'
    """
    result = analyze_quietly(*arguments, **keywords)
    announce(result.warnings, result.notes)
    return result


@same_arguments(make_localizer)
def localize(*arguments: Any, **keywords: Any) -> Any:
    """Estimate the sources of a recording.

    Returns:
        MNE's source estimate, sources × times on the recording's time axis. It is in A·m, unless
        the method gives a statistic (`dspm`, `sloreta`, `lcmv`).

    Example:
        >>> evoked = esi_jax.example_evoked()
        >>> esi_jax.localize(evoked, method="dspm", window=[0.08, 0.12]).data.shape
        (1024, 11)
    """
    return analyze(*arguments, **keywords).stc
