"""A lead field gives one result in any layout, and is checked against its positions."""

import mne
import numpy as np
import pytest
from scipy.io import savemat

import esi_jax

LAYOUTS = {
    "stacked": lambda gain: gain.swapaxes(1, 2),
    "sources first": lambda gain: gain.transpose(1, 2, 0),
    "blocks": lambda gain: gain.swapaxes(1, 2).reshape(len(gain), -1),
    "blocks, turned": lambda gain: gain.swapaxes(1, 2).reshape(len(gain), -1).T,
    "interleaved": lambda gain: gain.reshape(len(gain), -1),
}


@pytest.fixture
def problem(evoked, forwards, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    forward = mne.pick_types_forward(forwards["volume"], meg=False, eeg=True)
    gain, positions = forward["sol"]["data"].reshape(32, -1, 3), forward["source_rr"]
    np.save("positions.npy", positions)

    def localize(file, **options):
        return esi_jax.analyze(evoked.copy().pick("eeg"), file, method="sloreta", **options)

    np.save("usual.npy", gain)
    return gain, positions, localize, localize("usual.npy", source_positions="positions.npy")


@pytest.mark.filterwarnings("error::esi_jax.EsiWarning")
def test_every_layout_gives_the_same_estimate(problem, evoked):
    gain, positions, localize, usual = problem
    for name, change in LAYOUTS.items():
        np.save("other.npy", change(gain))
        other = localize("other.npy", source_positions="positions.npy")
        np.testing.assert_allclose(other.stc.data, usual.stc.data, rtol=1e-4, err_msg=name)
    rows = np.pad(gain.reshape(32, -1), ((1, 0), (0, 0)), constant_values=np.nan)
    savemat("headmodel.mat", {"Gain": rows, "GridLoc": positions, "GridOrient": []})
    channels = [(name, "EEG") for name in ["EOG", *evoked.ch_names[-32:]]]
    savemat("channel.mat", {"Channel": np.array(channels, [("Name", object), ("Type", object)])})
    other = localize("headmodel.mat", forward_channels="channel.mat")
    np.testing.assert_allclose(other.stc.data, usual.stc.data, rtol=1e-4)
    assert (other.peaks[0]["frame"], other.peaks[0]["position_mni_mm"]) == ("lead field", None)


@pytest.mark.parametrize("columns", [slice(None), 2])
def test_positions_in_another_order_get_a_warning(problem, columns):
    gain, positions, localize, _ = problem
    np.save("other.npy", gain[..., columns])
    np.save("shuffled.npy", np.random.default_rng(0).permutation(positions))
    assert "alike" not in str(localize("other.npy", source_positions="positions.npy").warnings)
    with pytest.warns(esi_jax.EsiWarning, match="no more alike than distant ones"):
        localize("other.npy", source_positions="shuffled.npy")
