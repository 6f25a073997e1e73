"""Every form of a head must give the clean form's result."""

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF
from scipy.io import savemat

import esi_jax
from esi_jax import InputError
from esi_jax.head import anatomy
from esi_jax.head.layouts import helmet_info
from esi_jax.head.space import cortex_parcels
from esi_jax.head.template import Template, cortex_head
from esi_jax.recordings.formats.lead_fields import read_connectome, read_regions
from tests.helpers import relative_error, template


def estimate(recording, forward=None, **inputs):
    return esi_jax.localize(recording, forward, method="mne", **inputs).data


@pytest.mark.parametrize("kind", ["surface", "volume", "mixed"])
def test_forward_files(evoked, forwards, tmp_path, kind):
    mne.write_forward_solution(tmp_path / "own-fwd.fif", forwards[kind])
    assert (
        relative_error(estimate(evoked, tmp_path / "own-fwd.fif"), estimate(evoked, forwards[kind]))
        < 1e-4
    )


@pytest.mark.parametrize("form", ["fieldtrip", "npy", "transposed csv", "named csv"])
def test_lead_fields_from_other_tools(evoked, forwards, tmp_path, form):
    evoked.pick("eeg")
    forward = forwards["volume"]
    gain, metres = forward["sol"]["data"][102:].astype(float), forward["source_rr"]
    inputs = {}
    if form == "fieldtrip":
        cells = np.empty(len(metres) + 1, object)
        cells[:] = [np.zeros((0, 0)), *np.split(gain[::-1], len(metres), 1)]
        grid = {
            "leadfield": cells,
            "pos": 100 * np.vstack([np.ones(3), metres]),
            "label": np.array(evoked.ch_names[::-1], object),
        }
        savemat(path := tmp_path / "grid.mat", {"grid": grid})
    elif form == "npy":
        np.save(path := tmp_path / "gain.npy", gain)
        np.save(tmp_path / "positions.npy", metres)
        inputs = {"source_positions": tmp_path / "positions.npy"}
    elif form == "named csv":
        header = ",".join(evoked.ch_names[::-1])
        np.savetxt(path := tmp_path / "gain.csv", gain[::-1].T, delimiter=",", header=header)
        table = np.column_stack([np.arange(len(metres)), metres[:, ::-1]])
        np.savetxt(tmp_path / "positions.csv", table, delimiter=",", header="id,z,y,x")
        inputs = {"source_positions": tmp_path / "positions.csv"}
    else:
        np.savetxt(path := tmp_path / "gain.csv", gain[::-1].T, delimiter=",")
        np.savetxt(tmp_path / "positions.csv", 1000 * metres, delimiter=";", header="x;y;z")
        inputs = {
            "source_positions": tmp_path / "positions.csv",
            "forward_channels": evoked.ch_names[::-1],
        }
    result = esi_jax.analyze(evoked, path, method="mne", **inputs)
    assert relative_error(result.stc.data, estimate(evoked, forward)) < 1e-4
    np.testing.assert_allclose(
        result.peaks[0]["position_mm"], 1000 * metres[result.peaks[0]["source"]], atol=0.06
    )


def test_freesurfer_subject_equals_mnes_own_forward(evoked, subject):
    evoked.pick("mag")
    trans = anatomy.FSAVERAGE / "fsaverage-trans.fif"
    src = mne.setup_source_space(subject.name, "ico4", subjects_dir=subject.parent, add_dist=False)
    forward = mne.make_forward_solution(evoked.info, trans, src, anatomy.conductor(None))
    assert (
        relative_error(estimate(evoked, subject=subject, trans=trans), estimate(evoked, forward))
        < 1e-3
    )


def test_a_forward_with_another_ctf_compensation_is_refused(forwards):
    helmet = mne.pick_info(mne.channels.read_meg_canonical_info("ctf151"), range(0, 151, 3))
    helmet["dev_head_t"] = mne.transforms.Transform(
        "meg", "head", mne.transforms.translation(0, 0, 0.05)
    )
    forward = mne.make_forward_solution(
        helmet, None, forwards["volume"]["src"], mne.make_sphere_model((0, 0, 0.04), None)
    )
    evoked = mne.EvokedArray(np.outer(forward["sol"]["data"][:, 300], [1e-8, 2e-8, 1e-8]), helmet)
    assert esi_jax.analyze(evoked, forward, method="dipole_scan").peaks[0]["source"] == 100
    for channel in evoked.info["chs"]:
        channel["coil_type"] += 3 << 16
    with pytest.raises(InputError, match=r"grade 0 and the recording 3"):
        estimate(evoked, forward)


def test_region_mapping_equals_the_same_parcels(tmp_path):
    model = template(n_sources=100)
    evoked = mne.EvokedArray(
        model.gain[:, 7] * 1e-8, mne.create_info(model.channel_names, 100, "eeg")
    )
    numbers = np.random.default_rng(0).permutation(100)
    savemat(regions := tmp_path / "mapping.mat", {"rm": numbers[cortex_parcels(100).parcels] + 1})
    np.save(
        tmp_path / "gain.npy", (model.gain[..., 0] / model.space.moments)[:, np.argsort(numbers)]
    )
    np.save(tmp_path / "fibres.npy", np.diag(np.arange(100.0)))
    clean = estimate(evoked, head_options={"n_sources": 100})
    assert relative_error(estimate(evoked, regions=regions), clean) < 1e-4
    assert relative_error(estimate(evoked, tmp_path / "gain.npy", regions=regions), clean) < 1e-4
    np.testing.assert_array_equal(read_regions(regions)[1], numbers)
    np.testing.assert_array_equal(
        np.diag(read_connectome(tmp_path / "fibres.npy", regions)), numbers
    )


def test_misplaced_sensors_are_refused(evoked):
    mirrored, lifted = evoked.copy().pick("eeg"), evoked.copy().pick("mag")
    for channel in mirrored.info["chs"]:
        channel["loc"][0] *= -1
    lifted.info["dev_head_t"]["trans"][2, 3] += 0.3
    unnamed = mne.EvokedArray(mirrored.data, mne.create_info(32, 250, "eeg"))
    for recording, message in (
        (mirrored, "mirrored"),
        (lifted, "from the template's scalp"),
        (unnamed, "no positions"),
    ):
        with pytest.raises(InputError, match=message):
            estimate(recording)


def test_ctf_compensation_reaches_the_template_lead_field():
    helmet = mne.pick_info(mne.channels.read_meg_canonical_info("ctf151"), range(0, 151, 5))
    for channel in helmet["chs"][-2:]:  # two become reference coils, above the helmet
        channel.update(kind=FIFF.FIFFV_REF_MEG_CH, coil_type=FIFF.FIFFV_COIL_CTF_REF_MAG)
        channel["loc"][2] += 0.06
    helmet["dev_head_t"] = helmet_info("ctf151")["dev_head_t"]
    names, references = helmet.ch_names[:-2], helmet.ch_names[-2:]
    weights = np.random.default_rng(0).normal(size=(len(names), 2))
    matrix = {
        "data": weights,
        "row_names": names,
        "col_names": references,
        "nrow": len(names),
        "ncol": 2,
    }
    helmet["comps"].append(
        {
            "kind": 3,
            "ctfkind": 3,
            "save_calibrated": True,
            "data": matrix,
            "rowcals": np.ones(len(names)),
            "colcals": np.ones(2),
        }
    )

    def head():
        evoked = mne.EvokedArray(np.random.default_rng(0).normal(size=(31, 9)), helmet)
        volume = {"head": "template_volume", "head_options": {"spacing_mm": 30}}
        return esi_jax.make_localizer(evoked, method="mne", **volume)._inverse.model

    plain = head()
    for channel in helmet["chs"][:-2]:
        channel["coil_type"] += 3 << 16
    compensated = head()
    # What compensation removes is `weights` times the fields at the two reference coils.
    removed = (plain.gain - compensated.gain).reshape(len(names), -1)
    assert np.linalg.norm(removed) > 0.01 * np.linalg.norm(plain.gain)
    assert relative_error(weights @ np.linalg.lstsq(weights, removed)[0], removed) < 1e-3
    # Neither other weights nor other reference coils may find the entry that is now cached.
    matrix["data"] = 2 * weights
    assert relative_error(plain.gain - head().gain, 2 * (plain.gain - compensated.gain)) < 1e-3
    matrix["data"] = weights
    helmet["chs"][-1]["loc"][2] += 0.03
    assert relative_error(head().gain, compensated.gain) > 1e-3


def test_a_forward_is_matched_by_its_own_rows_whatever_its_info_says(evoked, forwards, tmp_path):
    volume = forwards["volume"]
    eeg_first = evoked.copy().reorder_channels(evoked.ch_names[::-1])
    sphere = mne.make_sphere_model((0, 0.012, 0.048), 0.105)
    forward = mne.make_forward_solution(eeg_first.info, None, volume["src"], sphere)
    assert forward["sol"]["row_names"] != forward["info"]["ch_names"]
    mne.write_forward_solution(tmp_path / "own-fwd.fif", forward)
    for given in (forward, tmp_path / "own-fwd.fif"):
        assert relative_error(estimate(eeg_first, given), estimate(evoked, volume)) < 1e-3


def coarse_head(sensors=None, n_sources=64):
    return cortex_head(sensors=sensors, n_sources=n_sources // 2)


@pytest.mark.parametrize(
    ("target", "n_sources"),
    [("esi_jax.head.template.cortex_head", 64), (f"{__name__}.coarse_head", 32)],
)
def test_the_default_method_builds_the_head_that_a_recipe_names(evoked, target, n_sources):
    recipe = Template({"_target_": target, "n_sources": 64})
    localizer = esi_jax.make_localizer(evoked.pick("eeg"), head=recipe)
    assert localizer.analyze(evoked).stc.data.shape[0] == n_sources


def test_a_head_recipe_need_not_name_the_skull(evoked):
    evoked.pick("eeg")
    recipe = Template({"_target_": "esi_jax.head.template.cortex_head", "n_sources": 64})
    head = esi_jax.make_head(recipe, recording=evoked)
    named = esi_jax.make_head(n_sources=64, recording=evoked)
    np.testing.assert_array_equal(head.lead_field, named.lead_field)
