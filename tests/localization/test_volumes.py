"""Volumes go into MNE's functions and into NIfTI in the frame that they state."""

import shutil

import mne
import nibabel
import numpy as np
import pytest
from nibabel.affines import apply_affine

import esi_jax
from esi_jax.head import anatomy


def peak_of(image):
    data = image.get_fdata()
    return apply_affine(image.affine, np.unravel_index(data.argmax(), data.shape)[:3])


def test_the_templates_volume_is_one_of_mnes(tmp_path):
    options = {"head": "template_volume", "head_options": {"spacing_mm": 20}, "window": [0.1, 0.1]}
    result = esi_jax.analyze(esi_jax.example_evoked(), method="sloreta", **options)
    result = esi_jax.load_localization(result.save(tmp_path / "saved"))
    place, stc, src = result.peaks[0]["position_mm"], result.stc, result.src
    np.testing.assert_allclose(1000 * src[0]["rr"][stc.get_peak()[0]], place, atol=1e-3)
    for image in (stc.as_volume(src), result.as_volume()):
        np.testing.assert_allclose(peak_of(image), place, atol=1e-3)
    np.testing.assert_allclose(peak_of(stc.as_volume(src, mri_resolution=True)), place, atol=2)
    assert result.as_volume().get_sform(coded=True)[1] == nibabel.nifti1.xform_codes.code["mni"]
    first, second = mne.spatial_src_adjacency(src).nonzero()
    steps = np.linalg.norm(
        np.subtract(*(src[0]["rr"][stc.vertices[0][x]] for x in (first, second))), axis=1
    )
    assert set(steps.round(4)) == {0, 0.02}
    white = anatomy.cortex().points[5]
    np.testing.assert_allclose(
        mne.vertex_to_mni(5, 0, "fsaverage", result.subjects_dir), white, 1e-4
    )


def test_discrete_sources_lie_on_the_subjects_t1(evoked, subject, noise_cov, tmp_path):
    points = np.mgrid[-40:41:20, -60:21:20, 0:41:20].reshape(3, -1).T
    src = mne.setup_volume_source_space(pos={"rr": points / 1000, "nn": np.ones(points.shape)})
    src[0]["subject_his_id"] = subject.name
    sphere = mne.make_sphere_model((0, 0.012, 0.048), 0.105)
    forward = mne.make_forward_solution(evoked.info, "fsaverage", src, sphere)
    folder, shift = shutil.copytree(subject, tmp_path / subject.name), [-5, 9, -27]

    def analyze():
        return esi_jax.analyze(
            evoked, forward, noise_cov, "sloreta", window=[0.1, 0.1], subjects_dir=tmp_path
        )

    result = analyze()
    with pytest.warns(esi_jax.EsiWarning, match="not the scanner's"):
        np.testing.assert_allclose(
            peak_of(result.as_volume()), result.peaks[0]["position_mm"], atol=0.01
        )
    (folder / "mri").mkdir()
    affine = np.array([[-4.0, 0, 0, 128], [0, 0, 4, -128], [0, -4, 0, 128], [0, 0, 0, 1]])
    affine[:3, 3] += shift
    nibabel.MGHImage(np.ones((64,) * 3, "u1"), affine).to_filename(folder / "mri" / "T1.mgz")
    expected = np.add(result.peaks[0]["position_mm"], shift)
    np.testing.assert_allclose(peak_of(analyze().as_volume()), expected, atol=0.01)
