"""Public recordings; see docs/results.md. They check side and region, not millimetres."""

import mne
import numpy as np
import pytest

import esi_jax
from esi_jax.head.layouts import locations
from esi_jax.recordings.formats.lead_fields import read_connectome, read_lead_field
from esi_jax.recordings.options import HeadOptions, MatrixOptions
from esi_jax.recordings.readers import open_recording
from esi_jax.support.notes import Notes

SEP_WINDOW = [0.021, 0.029]


def distance(result, target):
    return np.linalg.norm(np.subtract(result.peaks[0]["position_mm"], target))


@pytest.mark.parametrize(("method", "limit"), [("sloreta", 25), ("leadnet", 20)])
def test_sep_peaks_in_the_hand_area(real_data, method, limit):
    result = esi_jax.analyze(real_data / "sep/EEG_avg.mat", method=method, window=SEP_WINDOW)
    assert result.stc.subject == "fsaverage"
    assert distance(result, (-40, -25, 52)) < limit
    assert result.peaks[0]["label"] in ("postcentral-lh", "precentral-lh")


def test_sep_through_its_finite_element_lead_field(real_data):
    sep = real_data / "sep"
    head = {
        "source_positions": sep / "dipoles_downsampled_5k.mat",
        "electrodes": sep / "electrodes.elc",
    }
    result = esi_jax.analyze(
        sep / "EEG_avg.mat",
        sep / "leadfield_downsampled_5k.npy",
        window=SEP_WINDOW,
        **head,
    )
    assert distance(result, (57, 107, 208)) < 30
    assert "neighbouring sources" not in str(result.warnings)


def test_seizure_through_the_994_regions(real_data):
    regions = real_data / "regions-994"
    mapping = regions / "fs_cortex_20k_region_mapping.mat"
    inputs = {"channels": regions / "electrode_75.mat", "sfreq": 500, "regions": mapping}
    result = esi_jax.analyze(
        real_data / "seizure/data1.mat",
        regions / "leadfield_75_20k.mat",
        method="sloreta",
        **inputs,
    )
    assert distance(result, (38, -3, -28)) < 35
    assert read_connectome(regions / "connectivity_998.zip", mapping).shape == (994, 994)


def test_fieldtrip_meg_gets_the_sensors_of_the_original_file(real_data):
    path = real_data / "formats/ft_neuromag306_averaged_v73.mat"
    evoked = open_recording(path, MatrixOptions(), None, Notes()).instances[0].pick("meg")
    original = mne.read_evokeds(real_data / "audvis/audvis-ave.fif.gz", 0).pick(evoked.ch_names)
    ours, theirs = (
        mne.transforms.apply_trans(e.info["dev_head_t"], locations(e.info))
        for e in (evoked, original)
    )
    assert np.abs(ours - theirs).max() < 0.002
    assert evoked.get_channel_types() == original.get_channel_types()
    for kind in ("mag", "grad"):
        assert 0.1 < evoked.get_data(kind).std() / original.get_data(kind).std() < 10


def test_fieldtrip_lead_field_finds_its_own_column(real_data):
    path = real_data / "formats/lf.mat"
    model = read_lead_field(path, HeadOptions(), None, None, None, Notes())
    evoked = mne.EvokedArray(
        1e-6 * model.gain[:, 321], mne.create_info(model.channel_names, 100, "eeg")
    )
    assert esi_jax.analyze(evoked, path, method="dipole_scan").peaks[0]["source"] == 321


@pytest.mark.parametrize("name", ["MB0400FU.EDF", "bv_dig_test.vhdr", "test_raw_chanloc.set"])
def test_vendors_files_equal_their_mne_objects(real_data, name):
    path, settings = (
        real_data / "formats" / name,
        {
            "method": "mne",
            "head": "template_volume",
            "head_options": {"spacing_mm": 25},
            "window": [0, 0.5],
        },
    )
    from_file = esi_jax.localize(path, **settings)
    raw = mne.io.read_raw(path, preload=True)
    np.testing.assert_allclose(
        from_file.data,
        esi_jax.localize(raw.reorder_channels(raw.ch_names[::-1]), **settings).data,
        rtol=1e-3,
    )
    assert 1e-11 < from_file.data.max() < 1e-4


@pytest.mark.parametrize("number", [1, 2, 3])
def test_seizures_peak_in_the_resection(real_data, number):
    names = real_data / "regions-994/electrode_75.mat"
    result = esi_jax.analyze(real_data / f"seizure/data{number}.mat", channels=names, sfreq=500)
    assert distance(result, (38, -3, -28)) < 20


def test_the_auditory_response_with_eeg_before_or_after_meg(real_data):
    evoked = mne.read_evokeds(real_data / "audvis/audvis-ave.fif.gz", "Right Auditory", proj=False)
    options = {"noise_cov": real_data / "audvis/audvis-cov.fif.gz", "window": [0.08, 0.11]}
    first = esi_jax.analyze(evoked, bads="auto", **options)
    second = esi_jax.analyze(evoked.reorder_channels(evoked.ch_names[::-1]), bads="auto", **options)
    assert distance(first, (-50, -20, 10)) < 20
    assert second.peaks == first.peaks
    assert any("bads=auto" in note and "MEG 2443" in note for note in first.notes)
