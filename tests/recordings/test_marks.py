"""What a file says of its own spans, trials and channels, and channels that nobody marked."""

import json

import mne
import mne_bids
import numpy as np
import pytest

import esi_jax
from esi_jax import EsiWarning, InputError
from tests.helpers import relative_error

pytestmark = pytest.mark.filterwarnings("error::esi_jax.EsiWarning")


@pytest.fixture
def run(fixed_forward):
    return lambda inst, **options: esi_jax.analyze(inst, fixed_forward, method="mne", **options)


@pytest.fixture
def raw(evoked):
    """Ten responses, 0.64 s apart."""
    evoked.pick("eeg")
    data = np.tile(evoked.data, 10) + 2e-7 * np.random.default_rng(0).normal(size=(32, 1600))
    onsets = mne.Annotations(0.4 + 0.64 * np.arange(10), 0, 5 * ["tone/left", "tone/right"])
    return mne.io.RawArray(data, evoked.info, first_samp=500).set_annotations(onsets)


def spoiled(raw, value):
    """With samples 700 to 799 ruined, and marked."""
    raw = raw.copy()
    raw[:3, 700:800] = value
    raw.annotations.append(raw.first_time + 2.8, 0.4, "bad blink")
    return raw


@pytest.mark.parametrize("value", [1e-3, np.nan])
def test_a_marked_span_counts_as_cut_out(raw, run, value):
    result = run(spoiled(raw, value))
    without = run(mne.io.RawArray(np.delete(raw.get_data(), np.s_[700:800], 1), raw.info))
    assert not result.stc.data[:, 700:800].any()
    assert relative_error(np.delete(result.stc.data, np.s_[700:800], 1), without.stc.data) < 1e-4
    assert result.explained == pytest.approx(without.explained, abs=1e-4)


@pytest.mark.parametrize(
    "options", [{"band": [2, 40]}, {"baseline": [2.6, 2.9]}, {"events": "tone", "band": [2, 40]}]
)
def test_a_marked_span_reaches_no_filter_baseline_or_average(raw, run, options):
    quiet, loud = (run(spoiled(raw, value), **options) for value in (0, 1e-3))
    np.testing.assert_array_equal(loud.stc.data, quiet.stc.data)


def test_a_window_equals_the_recording_cropped_to_it(raw, run):
    raw[:3, 700:800] = 1e-3
    whole, cropped = run(raw, window=[0, 2]), run(raw.copy().crop(0, 2))
    assert relative_error(whole.stc.data, cropped.stc.data) < 1e-5
    with pytest.raises(InputError, match="all of the window is marked bad"):
        run(spoiled(raw, 0), window=[2.9, 3])


def test_joined_recordings_each_lose_their_own_offset(raw, run):
    first, second = raw.copy().crop(0, 1), raw.copy().crop(1.004, 2)
    clean = run(mne.concatenate_raws([first.copy(), second.copy()]))
    second[:5, :] = second.get_data()[:5] + 1e-3
    assert (
        relative_error(run(mne.concatenate_raws([first, second])).stc.data, clean.stc.data) < 1e-4
    )


def test_brainvision_segments_are_trials(raw, run):
    trials = mne.EpochsArray(
        raw.get_data().reshape(32, 10, 160).swapaxes(0, 1), raw.info, tmin=-0.4
    )
    starts = 0.64 * np.arange(10)
    names = 9 * ["New Segment/"] + 10 * ["Time 0/"]
    raw.set_annotations(mne.Annotations([*starts[1:], *starts + 0.4], 0, names))
    assert relative_error(run(raw).stc.data, run(trials).stc.data) < 1e-4


@pytest.mark.parametrize("tag", ["tone", "left", "left/tone", ["left", "right"]])
def test_tags_select_as_in_mne(raw, run, tag):
    epochs = mne.Epochs(raw, baseline=None)
    expected = run(epochs[tag].average()).stc.data
    assert relative_error(run(epochs, condition=tag).stc.data, expected) < 1e-4
    assert relative_error(run(raw, events=tag).stc.data, expected) < 1e-4


def test_listed_events_keep_their_names(raw):
    options = {"events": ["right", "left"], "epoch": [-0.2, 0.2]}
    localizer = esi_jax.make_localizer(
        raw, method="mne", head_options={"n_sources": 100}, **options
    )
    regions, own = localizer.label_time_courses(raw), mne.Epochs(raw, tmax=0.2).drop_bad()
    for name in options["events"]:
        assert regions[name].events[:, 0].tolist() == own[name].events[:, 0].tolist()


def test_bids_sidecars_give_bad_channels_events_and_the_frame(raw, tmp_path):
    volume = {"method": "mne", "head": "template_volume", "head_options": {"spacing_mm": 25}}
    raw = mne.io.RawArray(raw.get_data(), raw.info).set_annotations(
        mne.Annotations(0.4 + 0.64 * np.arange(10), 0, "tone")
    )
    clean = esi_jax.analyze(raw, events="tone", bads=["T8"], **volume)
    where = mne_bids.BIDSPath("01", task="a", datatype="eeg", root=tmp_path)
    path = mne_bids.write_raw_bids(raw, where, allow_preload=True, format="BrainVision").fpath
    mne_bids.mark_channels(where, ch_names="T8", status="bad")
    (table,), (sidecar,) = (list(path.parent.glob(f"*{end}")) for end in ("des.tsv", "system.json"))
    rows = [
        f"{c['ch_name']}\t{c['loc'][1]}\t{-c['loc'][0]}\t{c['loc'][2]}" for c in raw.info["chs"]
    ]
    table.write_text("\n".join(["name\tx\ty\tz", *rows]))
    sidecar.write_text(json.dumps({"EEGCoordinateSystem": "CTF", "EEGCoordinateUnits": "m"}))
    result = esi_jax.analyze(path, events="tone", **volume)
    assert relative_error(result.stc.data, clean.stc.data) < 1e-3
    assert "Dropped, marked bad: T8." in result.notes
    elsewhere = path.parent.rename(tmp_path / "copied") / path.name
    with pytest.warns(EsiWarning, match=r"Did not read .*channels\.tsv"):
        esi_jax.analyze(elsewhere, **volume)


@pytest.mark.parametrize("name", ["T8", "Cz", "MEG 0113"])
def test_a_noisy_unmarked_channel_is_named_and_bads_auto_drops_it(evoked, run, name):
    name = evoked.ch_names[0] if name.startswith("MEG") else name
    clean, row = run(evoked, bads=[name]), evoked.ch_names.index(name)
    assert run(evoked, bads="auto").notes == run(evoked).notes
    evoked.data[row] += 30 * evoked.data[row].std() * np.exp(-(((evoked.times - 0.1) / 0.03) ** 2))
    with pytest.warns(EsiWarning, match=f"^{name} carries .* bads=auto") as caught:
        assert run(evoked).warnings[0] == str(caught[0].message)
    assert caught[0].filename == __file__
    assert relative_error(run(evoked, bads="auto").stc.data, clean.stc.data) < 1e-5
