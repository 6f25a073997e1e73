"""The right trials are averaged, and each sample keeps the time that its file gives it."""

import mne
import numpy as np
import pytest

from esi_jax import InputError
from esi_jax.recordings import conditions, listing
from esi_jax.recordings.options import ReadOptions
from esi_jax.recordings.prepare import read_recording
from esi_jax.recordings.triggers import find_triggers
from esi_jax.support.notes import Notes
from tests.recordings import writers
from tests.recordings.writers import BEFORE, LENGTH, NAMES, RATE, Experiment

NOISE = np.random.default_rng(0).normal(0, 10, (len(NAMES), 250)).round(2)


def read(source, **options):
    notes = Notes()
    return read_recording(source, ReadOptions.among(options), notes), notes


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("write", writers.ALL, ids=lambda write: write.__name__)
def test_one_experiment_gives_one_average_in_every_format(write, seed, tmp_path):
    one = Experiment.draw(seed)
    wanted = one.trials[(one.codes[one.whole] == 1) & ~one.rejected]
    path, options = write(one, tmp_path)
    recording, notes = read(path, baseline=False, **options)
    assert (recording.signals.nave, notes.warnings) == (len(wanted), [])
    np.testing.assert_allclose(
        recording.signals.times, (np.arange(LENGTH) - BEFORE) / RATE, atol=1e-6
    )
    np.testing.assert_allclose(1e6 * recording.data_of(NAMES), wanted.mean(0), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "line", "expected"),
    [
        ("STI101", [0, 1, 0, 0, 3, 0, 0, 1, 3, 2, 0], {1: 1, 4: 3, 7: 3}),
        ("STI101", [0, 2, 2, 2, 3, 1, 1, 1, 0, 0, 0], {1: 2, 4: 1}),
        (
            "STI101",
            [0, 1, 1, 257, 257, 1, 1, 0, 0, 256, 256, 258, 258, 0, 0],
            {1: 1, 3: 257, 9: 256, 11: 2},
        ),
        ("STI101", [0, -32767, -32767, 0, 0], {1: 32769}),
        ("STI101", np.repeat([0, 3, 1, 2, 3, 1, 3], 2), {2: 3, 4: 1, 6: 2, 8: 3, 10: 1, 12: 3}),
        (
            "Status",
            np.array([0, 0, 5, 5, 0, 0, 0, 5, 5, 0]) + 0xFF00 + 2**16 * (np.arange(10) < 5),
            {2: 5, 7: 5},
        ),
    ],
)
def test_triggers_are_the_codes_that_were_sent(name, line, expected):
    raw = mne.io.RawArray([line], mne.create_info([name], 250, "stim"), first_samp=100)
    assert {sample - 100: code for sample, code, _ in find_triggers(raw)} == expected


def test_a_number_is_a_name_before_it_is_a_position_and_is_never_guessed():
    assert conditions.choose(["2.0", "1.0", "11"], 1, "it") == ["1.0"]
    assert conditions.choose(["left", "right"], 1, "it") == ["right"]
    for names in (["10", "20"], ["erp1", "erp2"], ["S  1", "S  2"]):
        with pytest.raises(InputError, match="unclear whether a position is meant"):
            conditions.choose(names, 1, "it")


def test_a_pause_keeps_its_time_and_padding_is_no_data(tmp_path):
    path = writers.edf_file(
        tmp_path / "x.edf", NOISE, [(0.1, 0, "é")], lambda n: 0.5 + n + 7 * (n > 0)
    )
    recording, _ = read(path, baseline=False)
    times, usable = recording.signals.times, recording.signals.usable
    np.testing.assert_allclose(times[usable], np.r_[0:100, 800:950] / RATE)
    np.testing.assert_allclose(1e6 * recording.data_of(NAMES)[:, usable], NOISE, atol=1e-6)
    with pytest.raises(InputError, match="overlap in time"):
        read(writers.edf_file(path, NOISE, [], lambda n: n % 2))
    with pytest.raises(InputError, match="truncated or damaged: it holds 3 of its 4 records"):
        read(writers.edf_file(path, NOISE, [], stated=4))


@pytest.mark.parametrize("start", [-0.5, 12.0])
def test_one_trial_keeps_its_start(tmp_path, start):
    times = start + np.arange(250) / RATE
    for path in (
        writers.eeglab_file(tmp_path / "x.set", NOISE, start),
        writers.fieldtrip_file(tmp_path / "x.mat", trial=NOISE, time=times),
    ):
        recording, _ = read(path, window=[start + 1, start + 1.5], baseline=False)
        window = recording.signals.window
        np.testing.assert_allclose(recording.signals.times[window], times[100:151])
        np.testing.assert_allclose(
            1e6 * recording.data_of(NAMES)[:, window], NOISE[:, 100:151], 1e-5
        )


def test_a_grand_average_is_the_mean_of_its_people_and_current_density_is_refused(tmp_path):
    people, times = NOISE.reshape(len(NAMES), 5, 50).swapaxes(0, 1), np.arange(50) / RATE
    recording, _ = read(writers.fieldtrip_file(tmp_path / "x.mat", individual=people, time=times))
    np.testing.assert_allclose(1e6 * recording.data_of(NAMES), people.mean(0), atol=1e-9)
    steps = [
        {"version": {"name": f"/ft/ft_{x}.m"}} for x in ("preprocessing", "scalpcurrentdensity")
    ]
    history = {"previous": np.array([steps[0], {"previous": steps[1]}], object)}
    for path in (
        writers.fieldtrip_file(tmp_path / "x.mat", avg=people[0], time=times, cfg=history),
        writers.eeglab_file(
            tmp_path / "x.set", NOISE, history="EEG = pop_currentsourcedensity(EEG);"
        ),
    ):
        with pytest.raises(InputError, match="scalp current density"):
            read(path)


def test_the_default_baseline_ends_before_the_window_and_a_signal_in_it_is_named():
    times = np.arange(-150, 100) / RATE
    spike = 400 * np.outer(np.linspace(-1, 1, len(NAMES)), np.exp(-((times / 0.03) ** 2)))
    evoked = mne.EvokedArray(1e-6 * (NOISE + spike), mne.create_info(NAMES, RATE, "eeg"), times[0])
    recording, notes = read(evoked, window=[-0.1, 0.1])
    assert (times[recording.signals.baseline].max(), notes.warnings) == (-0.11, [])
    np.testing.assert_allclose(recording.signals.data[:, :140].mean(1), 0, atol=1e-18)
    (warning,) = read(evoked)[1].warnings
    assert "baseline holds a signal at -0.01 s, where it overlaps the window" in warning


@pytest.mark.parametrize("form", ["continuous", "events", "epochs", "average"])
def test_a_clipped_channel_is_named_and_a_coarse_one_is_not(form):
    data = NOISE + 100 * np.sin(np.arange(250) / 8 + np.arange(len(NAMES))[:, None])
    data[2], data[5] = data[2].clip(None, 30), 20 * np.round(data[5] / 20)
    raw = mne.io.RawArray(1e-6 * data, mne.create_info(NAMES, RATE, "eeg"))
    raw.set_annotations(mne.Annotations([0.3, 1.1, 1.9], 0, "a"))
    source, options = {
        "continuous": (raw, {"band": [None, 30]}),
        "events": (raw, {"events": "a", "band": [None, 30]}),
        "epochs": (mne.Epochs(raw, preload=True), {}),
        "average": (mne.EvokedArray(raw.get_data(), raw.info), {}),
    }[form]
    (warning,) = read(source, **options)[1].warnings
    assert warning.startswith(f"{NAMES[2]} reached the amplifier's limit")
    assert set(NAMES) - set(read(source, bads="auto", **options)[0].names) == {NAMES[2]}


def test_bids_lists_what_the_standard_calls_recordings_and_gives_each_run_its_electrodes(tmp_path):
    eeg = ["task-noise_eeg.edf", "task-x_acq-calibration_eeg.edf", "task-x_run-2_eeg.edf"]
    meg = ["task-noise_meg.fif", "acq-calibration_meg.dat", "acq-crosstalk_meg.fif"]
    for kind, names in (("eeg", eeg), ("meg", meg)):
        (tmp_path / "sub-01" / kind).mkdir(parents=True)
        for name in names:
            writers.edf_file(tmp_path / "sub-01" / kind / f"sub-01_{name}", NOISE, [])
    (tmp_path / "dataset_description.json").write_text("{}")
    files = list(listing.named_files(str(tmp_path)).values())
    assert [file.name.removeprefix("sub-01_") for file in files] == eeg
    for run, space in [(1, "CapTrak"), (1, "MNI305"), (2, "CapTrak"), (2, "MNI305")]:
        rows = "".join(f"{name}\t{run}\t{len(space)}\t{n}\n" for n, name in enumerate(NAMES))
        table = files[0].with_name(f"sub-01_task-x_run-{run}_space-{space}_electrodes.tsv")
        table.write_text(f"name\tx\ty\tz\n{rows}")
    assert read(files[2])[0].electrodes.positions["Fp1"].tolist() == [2, len("CapTrak"), 0]
    assert np.isnan(read(files[0])[0].electrodes.positions["Fp1"]).all()
