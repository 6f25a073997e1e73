"""Long recordings give what they would in memory, and what MNE gives for the whole."""

import mmap
import tracemalloc

import jax
import mne
import numpy as np
import pandas as pd
import pytest
import scipy.signal

import esi_jax
from esi_jax import InputError
from esi_jax.localization import large_files, windows
from esi_jax.methods import Built, open_method
from esi_jax.methods.head_error import HEAD_ERRORS, adapted
from esi_jax.recordings import continuous
from esi_jax.recordings.formats.tables import read_table
from esi_jax.recordings.options import ReadOptions, TimeOptions
from esi_jax.recordings.prepare import read_recording
from esi_jax.support import streaming
from esi_jax.support.notes import Notes
from tests.helpers import relative_error

pytestmark = pytest.mark.filterwarnings("ignore::esi_jax.EsiWarning")
SMALL = {"head_options": {"n_sources": 100}}


@pytest.fixture
def raw(tmp_path):
    """12 s on disk, with a marked span, a break, three events and a NaN in the marked span."""
    evoked = esi_jax.example_evoked()
    field = evoked.data[:, np.abs(evoked.data).sum(0).argmax()]
    data = np.random.default_rng(0).normal(3e-6, 1e-6, (64, 3000))
    data += np.outer(field, np.sin(np.arange(3000) / 4) * np.hanning(3000))
    data[3, 550] = np.nan
    raw = mne.io.RawArray(data, evoked.info, first_samp=77)
    names = ["bad_blink", "tone", "EDGE boundary", "tone", "tone"]
    raw.set_annotations(mne.Annotations([2, 4.1, 6, 7.1, 9.1], [0.5, 0, 0, 0, 0], names))
    raw.save(tmp_path / "long_raw.fif", fmt="double")
    return mne.io.read_raw_fif(tmp_path / "long_raw.fif")


@pytest.fixture
def stream(monkeypatch):
    """From its call on, every array lies on disk and a pass takes many stretches."""

    def begin():
        monkeypatch.setattr(streaming, "LARGEST_SHARE", 1e-9)
        monkeypatch.setattr(streaming, "STRETCH_VALUES", 9000)
        monkeypatch.setattr(continuous, "STRETCH_VALUES", 9000)

    return begin


def read(raw, **timing):
    return read_recording(raw, ReadOptions(timing=TimeOptions(**timing)), Notes()).signals


def test_stretches_are_filtered_as_mne_filters_the_whole(raw, stream):
    whole = raw.copy().load_data().filter(4, 30, skip_by_annotation=("edge", "bad"))
    stream()
    signals = read(raw, band=[4, 30], baseline=False)
    assert signals.usable.sum() == 3000 - 125
    expected = whole.get_data()[:, signals.usable]
    np.testing.assert_allclose(signals.data[:, signals.usable], expected, atol=1e-15)
    assert (signals.info["highpass"], signals.info["lowpass"]) == (4, 30)

    epochs = mne.Epochs(whole, mne.events_from_annotations(whole)[0], baseline=None)
    average = read(raw, band=[4, 30], baseline=False, events="tone")
    assert (average.nave, raw.preload, len(raw.annotations)) == (3, False, 5)
    np.testing.assert_allclose(average.data, epochs.average().data, atol=1e-15)


def test_events_read_only_their_epochs(raw, monkeypatch):
    lengths, original = [], mne.io.BaseRaw._read_segment

    def noting(*arguments, **keywords):
        lengths.append((data := original(*arguments, **keywords)).shape[1])
        return data

    monkeypatch.setattr(mne.io.BaseRaw, "_read_segment", noting)
    assert read(raw, events="tone").nave == 3
    assert set(lengths) == {176}


@pytest.mark.parametrize(
    "options",
    [
        {"method": "leadnet"},
        {"method": "dspm", "baseline": [0, 1.5], "unit": "mV"},
        {"method": "mne", "band": [4, 30]},
    ],
)
def test_a_streamed_result_and_its_files_equal_those_in_memory(raw, stream, tmp_path, options):
    held = esi_jax.analyze(raw, **options, **SMALL)
    stream()
    streamed = esi_jax.analyze(raw, **options, **SMALL)
    assert isinstance(streamed.stc.data.base, mmap.mmap) and held.stc.data.base is None
    assert (streamed.notes, streamed.warnings) == (held.notes, held.warnings)
    where = [[(x["source"], x["time_s"]) for x in one.peaks] for one in (streamed, held)]
    assert where[0] == where[1] != []
    folder = streamed.save(tmp_path / "streamed")
    opened = esi_jax.load_localization(folder)
    assert relative_error(opened.peak_courses, held.peak_courses) < 1e-4
    assert relative_error(mne.read_source_estimate(folder / "estimate").data, held.stc.data) < 1e-4
    residual = mne.read_evokeds(folder / "residual-ave.fif", 0)
    assert relative_error(residual.data, held.residual.data) < 1e-4
    np.testing.assert_allclose(residual.times, held.stc.times, atol=1e-6)
    courses, labels = held.label_time_courses(), pd.read_csv(folder / "labels.csv")
    np.testing.assert_allclose(labels["rms"], np.sqrt((courses**2).mean()), 1e-3)
    np.testing.assert_allclose(labels["peak_time_s"], courses.abs().idxmax())
    table = pd.read_csv(folder / "time_courses.csv").to_numpy().T
    assert relative_error(table[1:], held.peak_courses) < 1e-4


def test_a_large_estimate_is_mnes_hdf5(raw, stream, tmp_path, monkeypatch):
    stream()
    monkeypatch.setattr(large_files, "LARGEST_STC", 1000)
    result = esi_jax.analyze(raw, method="dspm", **SMALL)
    theirs = mne.read_source_estimate(result.save(tmp_path / "out") / "estimate-stc.h5")
    np.testing.assert_array_equal(theirs.data, result.stc.data)
    np.testing.assert_array_equal(theirs.times, result.stc.times)
    np.testing.assert_array_equal(esi_jax.load_localization(tmp_path / "out").stc.data, theirs.data)


def test_a_networks_anti_alias_filter_has_no_seams(stream):
    data = np.random.default_rng(0).normal(size=(9, 4321))
    slow = scipy.signal.resample_poly(data, 2, 5, axis=1, padtype="edge")
    whole = scipy.signal.resample_poly(slow, 5, 2, axis=1, padtype="edge")[:, :4321]
    stream()
    ours = windows._without_aliases(streaming.Product(np.eye(9), data), 0.4, None)
    np.testing.assert_allclose(ours, whole, atol=1e-12)


def test_what_cannot_fit_is_refused_by_name(raw, stream, monkeypatch):
    with pytest.raises(InputError, match="1,024 sources in windows of 250 samples needs"):
        esi_jax.analyze(raw, max_gb=0.02)
    stream()
    monkeypatch.setattr(streaming.shutil, "disk_usage", lambda _: type("Full", (), {"free": 0}))
    with pytest.raises(InputError, match="set TMPDIR"):
        esi_jax.analyze(raw, method="dspm", **SMALL)


@pytest.mark.parametrize(
    ("name", "n_times"),
    [("leadnet_dipoles", 12), ("leadnet_dipoles", 1), ("leadnet_v1", 12), ("leadnet", 12)],
)
def test_leadnet_in_numpy_equals_its_compiled_form(name, n_times):
    head = esi_jax.make_head(montage="biosemi32", n_sources=500, true_heads=1)
    method = adapted(open_method(name), HEAD_ERRORS["mri"], False)
    dipoles = name == "leadnet_dipoles"
    known = jax.device_get(head.with_free_dipoles() if dipoles else head.as_known())
    sensors = np.random.default_rng(0).normal(size=(32, n_times))
    field = head.lead_field[:, np.linalg.norm(head.lead_field, axis=0).argmax()]
    sensors += 20 * np.outer(field, np.hanning(n_times + 2)[1:-1])
    on_host = Built(method, known)(sensors, 1)
    network, weights = method.run.network, method.run.params
    with jax.enable_x64():  # as on the host; in float32, rounding moves draws to the next atom
        compiled = jax.jit(network.posterior)(weights, network.prepare(known), sensors)
        compiled = jax.device_get(compiled)
    assert compiled.presence.max() > 0.9
    np.testing.assert_allclose(on_host.presence, compiled.presence, atol=1e-4)
    assert relative_error(on_host.sources, compiled.sources) < 1e-4
    in_float32 = Built(method, known)(sensors, 1000)
    assert abs(in_float32.sources).argmax() == abs(on_host.sources).argmax()


def test_a_further_person_compiles_nothing():
    evoked, events = esi_jax.example_evoked(), []
    evoked.info["bads"] = evoked.ch_names[:7]
    esi_jax.analyze(esi_jax.example_evoked(1), head_options={"n_sources": 333})

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        result = esi_jax.analyze(evoked, window=[0.07, 0.133], head_options={"n_sources": 333})
        assert result.peaks and not events
        jax.jit(lambda x: x + 1)(1)
        assert any("compile" in event for event in events)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("by_channel", [False, True])
def test_a_table_is_read_in_under_four_times_its_size(tmp_path, by_channel):
    values = np.random.default_rng(0).normal(0, 20, (2000, 64)).round(4)
    frame = pd.DataFrame(values, columns=[f"E{n}" for n in range(64)])
    path = tmp_path / "data.csv"
    (frame.T if by_channel else frame).to_csv(path, index=by_channel, header=not by_channel)
    tracemalloc.start()
    table = read_table(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(table.values.T if by_channel else table.values, values)
    assert peak < 4 * path.stat().st_size
