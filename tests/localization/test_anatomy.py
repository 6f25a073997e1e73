"""Names, source spaces and label time courses, against MNE's own."""

from dataclasses import replace

import matplotlib
import mne
import nibabel
import numpy as np
import pytest
from scipy import sparse

import esi_jax
from esi_jax.anatomy.atlases import desikan_killiany
from esi_jax.anatomy.brain import Shares
from esi_jax.anatomy.labels import averaging
from esi_jax.head import anatomy
from tests.helpers import relative_error

matplotlib.use("agg")
WINDOW = [0.09, 0.11]


@pytest.fixture(scope="module")
def on_template():
    return esi_jax.analyze(esi_jax.example_evoked(), window=WINDOW)


@pytest.fixture
def on_subject(evoked, fixed_forward, noise_cov, subject):
    evoked.set_eeg_reference(projection=True)
    return esi_jax.analyze(evoked, fixed_forward, noise_cov, "dspm", subjects_dir=subject.parent)


def aparc(result):
    labels = mne.read_labels_from_annot(result.stc.subject, subjects_dir=result.subjects_dir)
    return [x for x in labels if x.name[:-3] not in ("unknown", "corpuscallosum")]


def test_the_atlas_is_that_of_another_distribution(real_data):
    for side, ours in zip(("lh", "rh"), desikan_killiany(), strict=True):
        codes, _, names = nibabel.freesurfer.read_annot(real_data / f"atlases/{side}.aparc.annot")
        theirs = np.array([name.decode() for name in names])[codes]
        named = (codes > 0) & (theirs != "corpuscallosum")
        assert (np.array(ours.names)[ours.codes] == theirs)[named].mean() > 0.97


def test_the_hand_area_is_named_with_probabilities(on_template):
    peak = on_template.peaks[0]
    assert peak["label"] in ("postcentral-lh", "precentral-lh")
    assert max(peak["label_probabilities"], key=peak["label_probabilities"].get) == peak["label"]
    assert 0.9 < sum(peak["label_probabilities"].values()) <= 1.005
    assert peak["label"] in repr(on_template) and peak["label"] in on_template._repr_html_()
    assert len(repr(on_template)) < 100


def test_a_users_atlas_names_the_peak(real_data):
    path = real_data / "atlases/rh.schaefer_100.annot"
    result = esi_jax.analyze(esi_jax.example_evoked(), method="sloreta", window=WINDOW, atlas=path)
    assert "LH_SomMot" in result.peaks[0]["label"]
    assert result.label_time_courses().shape[1] == 100
    assert result.label_time_courses("aparc").shape[1] == 68


@pytest.mark.parametrize("name", ["on_template", "on_subject"])
def test_mne_takes_the_output(name, request):
    result = request.getfixturevalue(name)
    stc, src, home = result.stc, result.src, result.subjects_dir
    courses = mne.extract_label_time_course(stc, aparc(result), src, "mean_flip", allow_empty=True)
    assert courses.shape == (68, len(stc.times))
    adjacency = mne.spatial_src_adjacency(src)
    assert adjacency.shape == (len(stc.data),) * 2 and adjacency.sum(1).min() > 1
    morphed = mne.compute_source_morph(src, stc.subject, "fsaverage", home, spacing=5).apply(stc)
    whole, instant = result.on_fsaverage(), result.instant
    assert whole.data.shape == morphed.data.shape == (20484, len(stc.times))
    assert np.corrcoef(whole.data[:, instant], morphed.data[:, instant])[0, 1] > 0.6
    top = anatomy.cortex().points[np.abs(whole.data[:, instant]).argmax()]
    assert np.linalg.norm(top - result.peaks[0]["position_mm"]) < 25
    figure = stc.plot(subjects_dir=home, backend="matplotlib", spacing="ico3")
    assert figure.axes[0].collections


def test_label_time_courses_of_dspm_are_mnes(subject, info, evoked, noise_cov):
    src = mne.setup_source_space(subject.name, "ico3", subjects_dir=subject.parent, add_dist=False)
    evoked = evoked.pick("meg").apply_baseline((None, 0))
    sphere = mne.make_sphere_model((0, 0.012, 0.048), None)
    forward = mne.make_forward_solution(
        evoked.info, anatomy.FSAVERAGE / "fsaverage-trans.fif", src, sphere
    )
    inverse = mne.minimum_norm.make_inverse_operator(
        evoked.info, forward, noise_cov, fixed=True, depth=None
    )
    result = esi_jax.analyze(evoked, forward, noise_cov, "dspm", subjects_dir=subject.parent)
    ours = result.label_time_courses("aparc")
    labels = [label for label in aparc(result) if label.name in ours]
    assert len(labels) > 60
    theirs = mne.extract_label_time_course(
        mne.minimum_norm.apply_inverse(evoked, inverse, 1 / 9), labels, inverse["src"], "mean_flip"
    )
    ours = ours[[label.name for label in labels]].to_numpy().T
    assert relative_error(ours, theirs) < 1e-3


def test_rounding_does_not_turn_over_a_region_of_two_sources():
    both = sparse.csr_array(np.ones((1, 2)))
    shares = Shares("atlas", ["pair"], both, both)
    for normals in np.random.default_rng(0).normal(size=(50, 2, 3)):
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        expected = [[0.5, 0.5 * np.sign(normals[0] @ normals[1])]]
        for dtype in (np.float32, np.float64):
            np.testing.assert_equal(averaging(shares, normals.astype(dtype))[1].toarray(), expected)


def test_parcels_count_by_their_overlap(on_template):
    """Against the mean over the whole mesh, weighted by each vertex's area."""
    result = replace(on_template, provenance=on_template.provenance._replace(signed=False))
    space, label = result.brain.space, next(x for x in aparc(result) if x.name == "postcentral-lh")
    points, triangles = anatomy.cortex()
    a, b, c = points[triangles].transpose(1, 0, 2)
    areas = np.bincount(
        triangles.ravel(), np.repeat(np.linalg.norm(np.cross(b - a, c - a), axis=1), 3)
    )
    shares = (areas / np.bincount(space.parcels, areas)[space.parcels])[label.vertices]
    expected = np.average(result.on_fsaverage().data[label.vertices], 0, shares)
    assert relative_error(result.label_time_courses([label])[label.name], expected) < 1e-4


def test_a_volume_gives_an_image_in_mni():
    result = esi_jax.analyze(
        esi_jax.example_evoked(), method="sloreta", head="template_volume", window=WINDOW
    )
    image = result.on_fsaverage()
    *voxel, instant = np.unravel_index(image.get_fdata().argmax(), image.shape)
    assert instant == result.instant
    place = nibabel.affines.apply_affine(image.affine, voxel)
    np.testing.assert_allclose(place, result.peaks[0]["position_mm"], atol=0.1)
    assert result.peaks[0]["label"] in ("postcentral-lh", "precentral-lh")
    assert result.src[0]["nuse"] == len(result.stc.data)


def test_a_subject_without_its_folder_says_what_it_lacks(evoked, fixed_forward, monkeypatch):
    monkeypatch.delenv("SUBJECTS_DIR", raising=False)
    result = esi_jax.analyze(evoked, fixed_forward, method="mne")
    assert result.peaks[0]["label"] is None
    assert any("no anatomical names" in note for note in result.notes)
    with pytest.raises(esi_jax.InputError, match="subjects_dir="):
        result.on_fsaverage()
    with pytest.raises(esi_jax.InputError, match="subjects_dir="):
        esi_jax.analyze(evoked, fixed_forward, method="mne", atlas="aparc")


def test_the_residual_is_mnes(evoked, fixed_forward, forwards, noise_cov):
    evoked = evoked.pick("meg").apply_baseline((None, 0))
    inverse = mne.minimum_norm.make_inverse_operator(
        evoked.info, forwards["surface"], noise_cov, loose=1, depth=None
    )
    _, theirs = mne.minimum_norm.apply_inverse(evoked, inverse, 1 / 9, return_residual=True)
    for method in ("mne", "dspm"):
        ours = esi_jax.analyze(evoked, forwards["surface"], noise_cov, method, orientation="free")
        for kind in ("mag", "grad"):
            assert relative_error(ours.residual.get_data(kind), theirs.get_data(kind)) < 0.01


@pytest.mark.parametrize("name", ["on_template", "on_subject"])
def test_a_saved_result_opens_whole(name, request, tmp_path):
    result = request.getfixturevalue(name)
    loaded = esi_jax.load_localization(result.save(tmp_path / "a"))
    np.testing.assert_array_equal(loaded.stc.data, result.stc.data)
    np.testing.assert_allclose(loaded.stc.times, result.stc.times, atol=1e-9)
    for part in ("peaks", "notes", "warnings", "unit", "explained", "head_error", "probability"):
        np.testing.assert_equal(getattr(loaded, part), getattr(result, part))
    assert repr(loaded) == repr(result)
    assert relative_error(loaded.residual.data, result.residual.data) < 1e-5
    assert relative_error(loaded.label_time_courses(), result.label_time_courses()) < 1e-5
    np.testing.assert_array_equal(loaded.on_fsaverage().data, result.on_fsaverage().data)
    assert loaded.plot().axes[0].images
    (tmp_path / "mine.txt").write_text("keep")
    with pytest.raises(esi_jax.InputError, match="holds other files"):
        result.save(tmp_path)


def test_names_that_cannot_be_given_are_refused(subject):
    for wrong, cause in [
        ({"subjects_dir": subject.parent}, "without forward="),
        ({"atlas": "aal"}, "unknown atlas"),
    ]:
        with pytest.raises(esi_jax.InputError, match=cause):
            esi_jax.analyze(esi_jax.example_evoked(), method="mne", **wrong)
